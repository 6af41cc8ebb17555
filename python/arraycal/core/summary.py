# SPDX-License-Identifier: GPL-3.0-or-later
"""A calibration in words and table cells, for the terminal, the notebook and the report."""

import html
import re
from collections.abc import Collection

import numpy as np

from arraycal.core import budget
from arraycal.core.calibration import Calibration, delays_or_nan, has_band, main_gains
from arraycal.core.catalogue import OUT_OF_TOLERANCE, Severity, severity_of
from arraycal.core.findings import Finding
from arraycal.core.gains import DB_PER_NEPER, Gains

Rows = list[list[str]]
"""A table, whose first row is its header."""

_MODES_IN_WORDS = {"rx": "Receiver", "tx": "Transmitter"}
_MOST_ROWS = 16
_MOST_FINDINGS = 8


def summary(
    calibration: Calibration, external: Collection[int] = (), brief: bool = False
) -> list[str | Rows]:
    """The sentences and tables that present a calibration, in the order in which they are read.

    An `external` antenna that has no coefficient, such as a probe, is left out. A `brief` summary
    has a bounded length, however large the array is.
    """
    shown = [m for m, is_valid in enumerate(calibration.valid) if is_valid or m not in external]
    kind = _MODES_IN_WORDS.get(calibration.mode, calibration.mode.capitalize())
    parts: list[str | Rows] = [
        f"{kind} calibration: {calibration.valid.sum()} of {len(shown)} antennas valid. "
        "+- is one standard deviation."
    ]
    if causes := why_unlocked(calibration):
        parts.append(f"This result is not locked: {', '.join(causes)}.")
    parts += _coefficients(calibration, shown, brief)
    parts += budget_summary(calibration)
    parts.append(fit_in_words(calibration))

    findings = calibration.findings
    if not brief or len(findings) <= _MOST_FINDINGS:
        return [*parts, *map(finding_in_words, findings)]
    faults_first = sorted(findings, key=lambda finding: not finding.is_fault)
    rest = f"See .findings for {len(findings) - _MOST_FINDINGS} more."
    return [*parts, *map(finding_in_words, faults_first[:_MOST_FINDINGS]), rest]


def _coefficients(calibration: Calibration, shown: list[int], brief: bool) -> list[str | Rows]:
    bins = main_gains(calibration).value.shape[1]
    if bins > 1 and calibration.freq_hz is None:
        others = "--json, the saved file or ac.plot"
        return [f"There are {bins} columns and no freq_hz to place them: see {others}."]
    parts: list[str | Rows] = []
    if bins > 1:
        centre_mhz = calibration.centre_hz / 1e6
        parts.append(f"Shown at {centre_mhz:.9g} MHz, the centre of {bins} frequencies.")
    for name in calibration.gains:
        header, *rows = coefficient_rows(calibration, (name,))
        rows = [rows[m] for m in shown]
        if brief and len(rows) > _MOST_ROWS:
            rows = [*rows[:5], ["..."] * len(header), *rows[-5:]]
        parts.append([header, *rows])
    return parts


def as_text(calibration: Calibration) -> str:
    parts = summary(calibration, brief=True)
    return printable("\n".join(part if isinstance(part, str) else aligned(part) for part in parts))


def as_html(calibration: Calibration) -> str:
    def element(tag: str, text: str) -> str:
        return f"<{tag}>{html.escape(printable(text))}</{tag}>"

    def row(tag: str, cells: list[str]) -> str:
        return f"<tr>{''.join(element(tag, cell) for cell in cells)}</tr>"

    # Jupyter would typeset text between dollar signs as mathematics, but for these classes.
    lines = ['<div class="tex2jax_ignore mathjax_ignore">']
    for part in summary(calibration, brief=True):
        if isinstance(part, str):
            lines.append(element("p", part))
        else:
            header, *rows = part
            lines += ["<table><thead>", row("th", header), "</thead><tbody>"]
            lines += [*(row("td", cells) for cells in rows), "</tbody></table>"]
    return "\n".join([*lines, "</div>"])


def aligned(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.rjust, row, widths)) for row in rows)


def printable(text: str) -> str:
    """Without control characters, with which text from a file could drive a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)


def finding_in_words(finding: Finding) -> str:
    return f"{'FAULT' if finding.is_fault else 'note'} {finding.kind}: {finding.message}"


def budget_summary(calibration: Calibration) -> list[str | Rows]:
    rows = budget_rows(calibration)
    return [rows, advice_on(calibration)] if rows else []


def why_unlocked(calibration: Calibration) -> list[str]:
    """The kinds of finding that stand against a lock. A result without any may be relied on."""
    kinds = dict.fromkeys(finding.kind for finding in calibration.findings)
    causes = [kind for kind in kinds if severity_of(kind) is not Severity.NOTE]
    if not causes and calibration.state not in (None, "locked"):
        return [OUT_OF_TOLERANCE.name]
    return causes


def verdict_in_words(calibration: Calibration) -> str:
    count = f"{calibration.valid.sum()} of {calibration.antennas} antennas"
    if not (causes := why_unlocked(calibration)):
        return f"{count} are calibrated. No fault was found."
    faults = f" Faults found: {len(calibration.faults)}." if calibration.faults else ""
    return f"{count} have coefficients, but the result is not locked: {', '.join(causes)}.{faults}"


def gain_cells(gains: Gains) -> list[tuple[str, str]]:
    """For each antenna, at the first frequency: dB and degrees, with one standard deviation."""

    def cell(value: float, variance: float, scale: float) -> str:
        if np.isinf(variance) and value == 0:
            return "invalid"
        error = np.sqrt(variance) * scale if np.isfinite(variance) else 0
        bar = f" +- {error:.{2 if error >= 0.02 else 3}f}" if error > 0 else ""
        return f"{round(value * scale, 2) + 0:.2f}{bar}"

    return [
        (cell(log.real, gain, DB_PER_NEPER), cell(log.imag, phase, np.degrees(1)))
        for log, gain, phase in zip(np.log(gains.value[:, 0]), *gains.var[..., 0], strict=True)
    ]


def coefficient_rows(calibration: Calibration, names: tuple[str, ...] = ()) -> list[list[str]]:
    """A header, and a row for each antenna at the centre frequency."""
    rows = [["antenna"]] + [
        [f"{m}{' (ref)' * (m == calibration.reference)}"] for m in range(calibration.antennas)
    ]
    for name in names or calibration.gains:
        cells = [(f"{name}, dB", f"{name}, degrees"), *gain_cells(calibration.at(None, name))]
        if has_band(calibration) or name in calibration.delays:
            delays = _delay_cells(calibration, name)
            cells = [(*row, cell) for row, cell in zip(cells, delays, strict=True)]  # type: ignore[misc]
        rows = [[*row, *more] for row, more in zip(rows, cells, strict=True)]
    return rows


def _delay_cells(calibration: Calibration, name: str) -> list[str]:
    """With a header. Delays between streams are in samples."""
    rate = calibration.settings.sample_rate if name in calibration.delays else None
    delays = delays_or_nan(calibration, name) * (rate or 1e9)
    cells = ("unknown" if np.isnan(x) else f"{round(x, 3) + 0:.3f}" for x in delays)
    return ["delay, samples" if rate else "delay, ns", *cells]


def fit_in_words(calibration: Calibration) -> str:
    fit = calibration.fit
    if not fit.dof and calibration.mode in ("rx", "tx"):
        paths = "Whatever the paths differ by, beyond any stated h, is part of these coefficients."
        unchecked = "These data have too little redundancy to show a second source. "
        return unchecked * (fit.verdict == "unchecked") + paths
    if not fit.dof:
        return "No loop checks the links against each other."
    text = f"Loops leave {fit.dof} degree{'s' * (fit.dof > 1)} of freedom"
    if fit.chi2 is not None:
        chance = f"= {fit.p_value:.2g}" if (fit.p_value or 0) > 1e-9 else "< 1e-9"
        text += f", with residuals {fit.chi2:.3g} times the stated noise (p {chance})."
    else:
        text += f", and show a noise variance of {fit.noise_var or 0:.3g}."
    if fit.excess_phase_deg or fit.excess_gain_db:
        text += (
            f" The links wander by {fit.excess_phase_deg:.2f} degrees and "
            f"{fit.excess_gain_db:.2f} dB beyond noise, which the error bars include."
        )
    if fit.excess_line_variance:
        text += f" The stated h is off by {np.sqrt(fit.excess_line_variance):.1%} rms."
    return text


def advice_on(calibration: Calibration, tolerance: tuple[float, float] = (1.0, 5.0)) -> str:
    """Names the largest part of the widest error bar, and what would shrink it."""
    budgets = [parts for parts in calibration.budget.values() if parts]
    if not budgets:
        return budget.advice(budget.NOISE)
    widest = max(budgets, key=lambda parts: np.nanmax(sum(parts.values(), np.zeros(1))))
    return budget.advice(budget.dominant(widest, calibration.valid, tolerance))


def budget_rows(calibration: Calibration) -> list[list[str]]:
    """A header and a row for each part of the error bars, at the antenna where it is largest."""
    rows = []
    for part in budget.PARTS:
        budgets = calibration.budget.values()
        sizes = [parts[part][:, calibration.valid] for parts in budgets if part in parts]
        if sizes and calibration.valid.any():
            gain, phase = np.sqrt(np.max(sizes, axis=(0, 2)))
            rows.append([part, f"{gain * DB_PER_NEPER:.3f}", f"{np.degrees(phase):.2f}"])
    return [["part of the error bars", "dB rms", "degrees rms"], *rows] if len(rows) > 1 else []
