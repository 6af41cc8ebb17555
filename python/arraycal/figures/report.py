# SPDX-License-Identifier: GPL-3.0-or-later
"""One self-contained HTML page about a calibration, or about how two differ."""

import base64
import html
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from arraycal.core.calibration import Calibration
from arraycal.core.gains import CHI2_95, DB_PER_NEPER, Gains
from arraycal.core.response import delay_response
from arraycal.core.summary import coefficient_rows, fit_in_words, gain_cells
from arraycal.errors import ArraycalError
from arraycal.figures import health
from arraycal.figures.drawing import PALETTE, draw_wiring, new_figure, rendered
from arraycal.figures.layout import radial_layout

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: white; overflow-wrap: anywhere }
img { max-width: 100% }
div.scroll { overflow-x: auto }
table { margin: .8rem 0; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; border-bottom: 1px solid #ddd; text-align: right }
.numbers td, .numbers th { white-space: nowrap }
.words td, .words th { text-align: left }
.words th { white-space: nowrap }
.verdict { padding: .6rem 1rem; border-left: .4rem solid #009e73; background: #f0faf6 }
.verdict.fault { border-color: #d55e00; background: #fdf3ec }
"""
_MOST_DRAWN_LINKS = 5000


def report_page(calibrations: Sequence[tuple[str, Calibration]]) -> str:
    """From one or two calibrations, each with its name."""
    title = " and ".join(name for name, _ in calibrations)
    body = [f"<h1>Array calibration: {html.escape(title)}</h1>"]
    if len(calibrations) == 2:
        body += _comparison(*(calibration for _, calibration in calibrations))
    for name, calibration in calibrations:
        body += [f"<h2>{html.escape(name)}</h2>"] * (len(calibrations) == 2) + _section(calibration)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; '
        "img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _section(calibration: Calibration) -> list[str]:
    faults = len(calibration.faults)
    verdict = f"{calibration.valid.sum()} of {calibration.antennas} antennas are calibrated. "
    verdict += f"Faults found: {faults}." if faults else "No fault was found."
    facts = {
        "mode": calibration.mode,
        "made": calibration.time.strftime("%Y-%m-%d %H:%M:%S %Z"),
        "reference": f"antenna {calibration.reference}",
        "fit": fit_in_words(calibration.fit),
    } | calibration.settings.in_words()
    parts = [_verdict(verdict, bool(faults))]
    if calibration.findings:
        rows = [(finding.kind, finding.message) for finding in calibration.findings]
        parts += ["<h3>Findings</h3>", _words(rows)]
    parts += [_words(facts.items()), _image(_overview(calibration), "Wiring, gain and phase of c")]
    if calibration.freq_hz is not None and len(calibration.freq_hz) > 1:
        parts.append(_image(_responses(calibration), "Gain and phase of c across the band"))
    return [
        *parts,
        "<h3>Coefficients, with one standard deviation</h3>",
        _numbers(coefficient_rows(calibration)),
    ]


def _comparison(first: Calibration, second: Calibration) -> list[str]:
    if first.antennas != second.antennas:
        raise ArraycalError(
            f"the calibrations are of {first.antennas} and of {second.antennas} antennas, "
            "so they cannot be compared"
        )
    both = first.valid & second.valid
    if not both.any():
        raise ArraycalError("no antenna is valid in both calibrations, so they cannot be compared")
    common = first.reference if both[first.reference] else int(both.argmax())
    old, new = first.at(), second.at()
    ratio, variance = new.value / old.value, old.var + new.var
    variance = (variance + variance[:, [common]]) * (np.arange(len(both)) != common)[:, None].clip(
        1e-30
    )
    change = Gains(ratio / ratio[common], variance, variance).only(both)
    # At this level, an unchanged array has one antenna marked in one comparison of twenty.
    moved = both & (change.distance(np.ones(1))[:, 0] > CHI2_95 + 2 * np.log(both.sum()))
    rms_deg = np.sqrt(np.mean(np.angle(change.value[both], deg=True) ** 2))
    verdict = f"Against antenna {common}, c changed by {rms_deg:.2f} degrees rms. "
    if np.isnan(variance).any():
        verdict += "Without error bars, it cannot be said whether that is more than noise."
    else:
        verdict += f"Antennas that changed by more than their error bars allow: {moved.sum()}."
    parts = [_verdict(verdict, bool(moved.any()))]
    before, after = first.settings.in_words(), second.settings.in_words()
    parts.append(
        _words(
            (key, f"{before.get(key, 'unknown')}, then {after.get(key, 'unknown')}")
            for key in asdict(first.settings)
            if before.get(key) != after.get(key)
        )
    )
    figure = new_figure(10, 4)
    _bars(figure.subplots(2, sharex=True), change, both, "change of c")
    rows = [[str(m), *cells, "yes" * int(moved[m])] for m, cells in enumerate(gain_cells(change))]
    header = ["antenna", "change, dB", "change, degrees", "beyond the error bars"]
    return [*parts, _image(figure, "Change of gain and phase"), _numbers([header, *rows])]


def _overview(calibration: Calibration) -> Any:
    figure = new_figure(10, 4.4)
    axes = figure.subplot_mosaic([["wiring", "gain"], ["wiring", "phase"]], width_ratios=[2, 3])
    _bars([axes["gain"], axes["phase"]], calibration.at(), calibration.valid, "c")
    ends = calibration.links
    findings = [(finding.kind, finding.antennas) for finding in calibration.findings]
    states = health.link_health(ends, calibration.link_used, calibration.link_snr_db, findings)
    drawn = np.argsort(states != "good", kind="stable")[-_MOST_DRAWN_LINKS:]
    draw_wiring(
        axes["wiring"],
        radial_layout(calibration.antennas, ends, calibration.reference),
        ends[drawn],
        calibration.reference,
        [health.COLOURS[state] for state in states[drawn]],
        [PALETTE[0] if valid else health.COLOURS["unused"] for valid in calibration.valid],
    )
    for state, label in health.LEGEND.items():
        axes["wiring"].plot([], [], color=health.COLOURS[state], label=label)
    axes["wiring"].legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, fontsize=7, frameon=False
    )
    return figure


def _bars(axes: Sequence[Any], gains: Gains, valid: np.ndarray, name: str) -> None:
    log = np.log(gains.value[valid, 0])
    spread = np.nan_to_num(1.96 * np.sqrt(gains.var[:, valid, 0]), posinf=0)
    scales = ((log.real, DB_PER_NEPER, "gain, dB"), (log.imag, np.degrees(1), "phase, degrees"))
    for own, error, (values, scale, label) in zip(axes, spread, scales, strict=True):
        own.errorbar(
            np.flatnonzero(valid), values * scale, error * scale, fmt="o", ms=3, color=PALETTE[0]
        )
        own.set(ylabel=label, xlim=(-0.5, len(valid) - 0.5))
        own.xaxis.get_major_locator().set_params(integer=True)
        own.grid(alpha=0.3)
    axes[0].set_title(name + ", with 95% intervals" * bool(spread.any()), fontsize=10)
    axes[1].set_xlabel("antenna")


def _responses(calibration: Calibration) -> Any:
    assert calibration.freq_hz is not None
    figure, order = new_figure(10, 4), np.argsort(calibration.freq_hz)
    gain, phase = figure.subplots(2, sharex=True)
    shown = np.flatnonzero(calibration.valid)[:64]
    c, mhz = calibration.c[shown][:, order], calibration.freq_hz[order] / 1e6
    c = c / delay_response(calibration.delay_s()[shown], mhz * 1e6 - calibration.centre_hz)
    gain.plot(mhz, 20 * np.log10(abs(c)).T, lw=0.9)
    phase.plot(mhz, np.degrees(np.unwrap(np.angle(c))).T, lw=0.9)
    gain.set(ylabel="gain, dB", title=f"c of {len(shown)} antennas, without their delay")
    phase.set(ylabel="phase, degrees", xlabel="frequency, MHz")
    if len(shown) <= 10:
        figure.legend([f"antenna {m}" for m in shown], loc="center right", fontsize=8)
        figure.get_layout_engine().set(rect=(0, 0, 0.88, 1))
    return figure


def _image(figure: Any, text: str) -> str:
    data = base64.b64encode(rendered(figure, "svg")).decode()
    return f'<p><img alt="{text}" src="data:image/svg+xml;base64,{data}"></p>'


def _verdict(text: str, fault: bool) -> str:
    return f'<p class="verdict{" fault" * fault}">{html.escape(text)}</p>'


def _words(rows: Iterable[tuple[str, str]]) -> str:
    lines = (
        f"<tr><th>{html.escape(key)}</th><td>{html.escape(text)}</td></tr>" for key, text in rows
    )
    return f'<table class="words">{"".join(lines)}</table>'


def _numbers(rows: Sequence[Sequence[str]]) -> str:
    lines = (
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for row, tag in zip(rows, ["th"] + ["td"] * (len(rows) - 1), strict=True)
    )
    return '<div class="scroll"><table class="numbers">' + "\n".join(lines) + "</table></div>"
