# SPDX-License-Identifier: GPL-3.0-or-later
"""One self-contained HTML page about a calibration, or about how two differ."""

import base64
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from arraycal.core.calibration import Calibration, main_quantity
from arraycal.core.gains import CHI2_95, Gains
from arraycal.core.summary import (
    advice_on,
    budget_rows,
    coefficient_rows,
    fit_in_words,
    gain_cells,
    verdict_in_words,
    why_unlocked,
)
from arraycal.errors import ArraycalError
from arraycal.figures.coefficients import change_figure, overview_figure, response_figure
from arraycal.figures.drawing import rendered


def report_page(calibrations: Sequence[tuple[str, Calibration]]) -> str:
    """From one or two calibrations, each with its name."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    change = _change(calibrations[0][1], calibrations[1][1]) if len(calibrations) == 2 else None
    sections = [_section(name, calibration) for name, calibration in calibrations]
    return (
        environment.get_template("report.html.jinja")
        .render(change=change, sections=sections)
        .lstrip()
    )


def _section(title: str, calibration: Calibration) -> dict[str, Any]:
    is_wideband = calibration.freq_hz is not None and len(calibration.freq_hz) > 1
    facts = {
        "mode": calibration.mode,
        "made": calibration.time.strftime("%Y-%m-%d %H:%M:%S %Z"),
        "reference": f"antenna {calibration.reference}",
        "fit": fit_in_words(calibration),
    }
    return {
        "title": title,
        "quantity": main_quantity(calibration),
        "verdict": verdict_in_words(calibration),
        "is_unlocked": bool(why_unlocked(calibration)),
        "findings": [(finding.kind, finding.message) for finding in calibration.findings],
        "facts": facts | calibration.settings.in_words(),
        "overview": _embedded(overview_figure(calibration)),
        "responses": _embedded(response_figure(calibration)) if is_wideband else None,
        "rows": coefficient_rows(calibration),
        "budget": budget_rows(calibration),
        "advice": advice_on(calibration),
    }


def _change(first: Calibration, second: Calibration) -> dict[str, Any]:
    if first.antennas != second.antennas:
        raise ArraycalError(
            f"the calibrations are of {first.antennas} and of {second.antennas} antennas, "
            "so they cannot be compared"
        )
    both = first.valid & second.valid
    if not both.any():
        raise ArraycalError("no antenna is valid in both calibrations, so they cannot be compared")
    name = next((name for name in first.gains if name in second.gains), main_quantity(first))
    common = first.reference if both[first.reference] else int(both.argmax())
    old, new = first.at(None, name), second.at(None, name)
    ratio = new.value / old.value
    variance = old.var + new.var
    is_other = np.arange(len(both)) != common
    variance = (variance + variance[:, [common]]) * is_other[:, None].clip(1e-30)
    change = Gains(ratio / ratio[common], variance, variance).only(both)
    # At this level, an unchanged array has one antenna marked in one comparison of twenty.
    moved = both & (change.distance(np.ones(1))[:, 0] > CHI2_95 + 2 * np.log(both.sum()))

    before, after = first.settings.in_words(), second.settings.in_words()
    rows = [[str(m), *cells, "yes" * int(moved[m])] for m, cells in enumerate(gain_cells(change))]
    return {
        "quantity": name,
        "reference": common,
        "rms_deg": np.sqrt(np.mean(np.angle(change.value[both], deg=True) ** 2)),
        "has_bars": not np.isnan(variance).any(),
        "moved": moved.sum(),
        "settings": [
            (key, f"{before.get(key, 'unknown')}, then {after.get(key, 'unknown')}")
            for key in asdict(first.settings)
            if before.get(key) != after.get(key)
        ],
        "figure": _embedded(change_figure(change, both, name)),
        "rows": [["antenna", "change, dB", "change, degrees", "beyond the error bars"], *rows],
    }


def _embedded(figure: Any) -> str:
    return base64.b64encode(rendered(figure, "svg")).decode()
