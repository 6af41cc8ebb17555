# SPDX-License-Identifier: GPL-3.0-or-later
"""No summary calls an unlocked result calibrated, not even one that is read from a file."""

import numpy as np
import pytest

import arraycal as ac
from arraycal.cli.terminal import print_calibration
from arraycal.figures.report import report_page
from synthetic import matrix, noisy


@pytest.mark.parametrize(("tolerance_deg", "is_locked"), [(5, True), (0.1, False)])
def test_a_saved_result_says_whether_it_was_locked(tolerance_deg, is_locked, tmp_path, capsys):
    tracking = {"tolerance_deg": tolerance_deg}
    calibrator = ac.Calibrator({"antennas": 3, "wiring": "star", "tracking": tracking})
    Y = matrix(ac.Wiring.star(3).links, np.ones(3), 1)
    calibrator.update(noisy(np.random.default_rng(81), Y, 1e-4)).save(tmp_path / "cal.json")
    saved = ac.load_calibration(tmp_path / "cal.json")

    page = report_page([("cal.json", saved)])
    print_calibration(saved)
    assert (calibrator.status.state == "locked") == is_locked
    assert ("are calibrated" in page) == is_locked
    for text in (page, capsys.readouterr().out):
        assert ("not locked: out_of_tolerance" in text) != is_locked
