# SPDX-License-Identifier: GPL-3.0-or-later
"""The additions of CONTRIBUTING.md, each made in its table alone."""

import json
from dataclasses import replace

import numpy as np
import pytest

import arraycal as ac
from arraycal.calibrating.one_way import solve_look
from arraycal.cli.main import main
from arraycal.core import budget, catalogue
from arraycal.core.findings import found
from arraycal.core.observation import Observation
from arraycal.description import radio
from arraycal.description.sections import TrackingSection
from arraycal.estimation import modes
from arraycal.files import formats
from arraycal.files.measured import Measured
from arraycal.support.memo import remembered
from arraycal.tracking.tracker import Pace, Tracker
from live import Live, described
from synthetic import Truth, matrix, noisy


def test_a_new_mode_is_solved_tracked_saved_and_reported(monkeypatch, tmp_path):
    transmit = modes.Mode("transmit", "finds alpha alone", ("alpha",))
    monkeypatch.setitem(modes.MODES, "transmit", transmit)
    rng, wiring = np.random.default_rng(1), ac.Wiring.all_pairs(4, h=1)
    truth, calibrator = Truth.draw(rng, 4), ac.Calibrator(wiring, "transmit")
    for _ in range(3):
        calibrator.update(noisy(rng, matrix(wiring.links, truth.alpha, truth.beta), 1e-6))
    calibrator.calibration.save(tmp_path / "cal.json")
    again = ac.load_calibration(tmp_path / "cal.json")
    assert (again.mode, again.beta, calibrator.status.state) == ("transmit", None, "locked")
    np.testing.assert_allclose(again.alpha, truth.alpha / truth.alpha[0], atol=0.005)
    assert main(["report", str(tmp_path / "cal.json")]) == 0
    assert main(["demo", "--mode", "transmit", "-n", "2"]) == 0


def test_a_new_input_with_a_new_part_of_the_budget_is_tracked_and_saved(monkeypatch, tmp_path):
    monkeypatch.setitem(budget.PARTS, "cable", budget.Part(budget.Over.NOTHING, "cable: tie it."))
    errors = budget.ErrorBudget({"cable": np.full((2, 3, 1), 1e-4)})
    look = Observation(np.array([[2], [2j], [-2]]), np.full((3, 1), 4e-4), errors)
    tracker = Tracker(TrackingSection(), Pace(1.0, is_timed=False))
    for _ in range(25):
        tracker.follow(look, solve_look(look, "rx", 0))
    tracker.calibration.save(tmp_path / "cal.json")
    again = ac.load_calibration(tmp_path / "cal.json")
    np.testing.assert_allclose(again.beta, [1, 1j, -1], atol=1e-9)
    parts = again.budget["beta"]
    np.testing.assert_allclose(parts["cable"][:, 1:], 2e-4, rtol=1e-3)  # of it and the reference
    assert parts["noise"].max() < 1e-4 / 10
    assert "tie it" in repr(again)


def test_a_new_finding_has_its_words_and_its_severity(monkeypatch):
    kind = catalogue.Kind("warm", catalogue.Severity.NOTE, "{antennas}: {kelvin} K.", "Wait.")
    monkeypatch.setitem(catalogue.KINDS, kind.name, kind)
    finding = found(kind, [1, 2], kelvin=330)
    assert (finding.kind, finding.message, finding.is_fault) == (
        "warm",
        "antennas 1, 2: 330 K. Wait.",
        False,
    )


@pytest.mark.real_time
def test_a_new_radio_model_runs_on_the_virtual_usrp(monkeypatch):
    monkeypatch.setitem(radio.MODELS, "other", replace(radio.MODELS["n310"], rx_port="RX7"))
    live = Live(described(radio={"model": "other"})).run(2)
    assert live.radios.radios[0].source.get_antenna(0) == "RX7"


def test_a_new_format_is_read_and_written(monkeypatch, tmp_path):
    def read(path, options):
        return Measured.of_matrix(json.loads(path.read_text()))

    def write(calibration, path):
        path.write_text(str(abs(calibration.c).round(3).tolist()))

    monkeypatch.setattr(
        formats,
        "FORMATS",
        [*formats.FORMATS, formats.Format("lists", "list", read=read, write=write)],
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "y.list").write_text("[[NaN, 1], [2, NaN]]")
    assert (
        main(["solve", "y.list", "-o", "cal.json"]) == main(["export", "cal.json", "c.list"]) == 0
    )
    assert (tmp_path / "c.list").read_text() == "[1.0, 2.0]"


def test_remembered_results_depend_on_keyword_arguments():
    scaled = remembered(lambda x, by=1: x * by)
    assert [scaled(2, by=3), scaled(2, by=4), scaled(2)] == [6, 8, 2]


def test_the_calibrator_refuses_a_bare_matrix():
    with pytest.raises(ac.ArraycalError, match="takes a Measurement"):
        ac.Calibrator({"antennas": 2, "wiring": "star"}).update(np.ones((2, 2)))
