# SPDX-License-Identifier: GPL-3.0-or-later
"""The files in `0.2.0/` were written by that release, and must open whole. Never write them anew.

The calibrations, other than the recording's, are of three antennas with the gains below.
"""

import csv
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.io import loadmat

import arraycal as ac
from arraycal.cli.main import main
from commands import solved
from flowgraphs import execute

STORED = Path(__file__).parent / "0.2.0"
ALPHA = np.array([1, 0.8j, -1.25])
BETA = np.array([1, 2 * np.exp(0.5j), 0.5 * np.exp(-2j)])
TRUTH = {"c": BETA / ALPHA, "alpha": ALPHA, "beta": BETA}
LATE_S = [0, 3.25e-6, -40e-6]
CALIBRATIONS = {
    "relative": ("c",),
    "wideband": ("c",),
    "full": ("c", "alpha", "beta"),
    "tx": ("alpha",),
    "rx": ("beta",),
    "rx-wideband": ("beta",),
}


def assert_holds(new, old):
    """All that `old` holds is in `new`, which may have further keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-9, abs=1e-15) if isinstance(old, float) else old)


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_a_calibration_has_its_gains(name):
    calibration = ac.load_calibration(STORED / f"{name}.json")
    assert tuple(calibration.gains) == CALIBRATIONS[name]
    for quantity in calibration.gains:
        assert calibration.at(None, quantity).value[:, 0] == pytest.approx(TRUTH[quantity], 2e-3)


@pytest.mark.parametrize("name", [*CALIBRATIONS, "recording"])
def test_a_calibration_loses_nothing_when_it_is_saved_again(name, here):
    ac.load_calibration(STORED / f"{name}.json").save("again.json")
    old = json.loads((STORED / f"{name}.json").read_text())
    del old["format_version"], old["units"]
    assert_holds(json.loads(Path("again.json").read_text()), old)


@pytest.mark.parametrize("name", ["rx.json", "rx-wideband.json", "rx-wideband.csv"])
def test_receivers_keep_their_delays(name):
    assert ac.load_calibration(STORED / name).delay_s("beta") == pytest.approx(LATE_S, abs=2e-9)


def test_a_wideband_calibration_keeps_its_slope():
    delay_s = ac.load_calibration(STORED / "wideband.json").delay_s()
    assert delay_s == pytest.approx([0, 5e-8, -2e-8], abs=1e-11)


@pytest.mark.parametrize("name", ["full", "rx-wideband"])
def test_a_table_has_the_gains_and_bars_of_its_calibration(name):
    table, original = (ac.load_calibration(STORED / f"{name}.{end}") for end in ("csv", "json"))
    for quantity, gains in original.gains.items():
        np.testing.assert_allclose(table.gains[quantity].value, gains.value)
        np.testing.assert_allclose(table.gains[quantity].std, gains.std, rtol=1e-3)


def columns(path):
    header, *rows = csv.reader(path.read_text().splitlines())
    return dict(zip(header, np.array(rows, float).T, strict=True))


READERS = {
    ".csv": columns,
    ".npz": lambda path: dict(np.load(path)),
    ".mat": lambda path: {key: x for key, x in loadmat(path).items() if not key.startswith("_")},
    ".cfg": lambda path: {"all": np.loadtxt(path)},
}


@pytest.mark.parametrize("name", ["full.csv", "full.mat", "full.cfg", "rx-wideband.npz"])
def test_an_export_still_has_all_that_other_programs_read(name, here):
    old, new = STORED / name, Path(shutil.copy(STORED / name, here))
    assert main(["export", str(old.with_suffix(".json")), name]) == 0
    written = READERS[new.suffix](new)
    for key, value in READERS[old.suffix](old).items():
        np.testing.assert_allclose(written[key], value, atol=1e-9)


@pytest.mark.parametrize("name", ["array.yml", "surveyed.yml"])
def test_a_description_keeps_every_key(name, here):
    ac.load_array(STORED / name).save(name)
    new, old = (yaml.load((at / name).read_text(), yaml.BaseLoader) for at in (here, STORED))
    assert_holds(new, old)


def test_a_description_keeps_its_meaning():
    array = ac.load_array(STORED / "array.yml")
    assert (array.sounding.frequency, array.schedule.period) == (2.45e9, 100_000)
    assert (array.radio.duplex, array.tracking.floor_deg) == ("half", 0.3)
    assert list(array.wiring.external) == [4]
    assert np.ravel(array.wiring.h)[2] == pytest.approx(10**-1.5 * np.exp(1j * np.radians(20)))


def test_the_description_in_a_survey_is_the_one_beside_it():
    survey = json.loads((STORED / "surveyed.survey.json").read_text())
    described = ac.load_array(survey["description"])
    assert described.fingerprint == ac.load_array(STORED / "surveyed.yml").fingerprint


def test_a_recording_gives_the_calibration_of_its_run(here):
    live = ac.load_calibration(STORED / "recording.json")
    replayed = solved(STORED / "recording.sigmf-meta")
    assert replayed.c == pytest.approx(live.c, rel=3e-3)
    assert replayed.settings.frequency_hz == 2.4e9


def test_a_flowgraph_compiles_and_runs(here, grcc):
    assert grcc(here, STORED / "flowgraph.grc").returncode == 0
    done = execute(sys.executable, "full_chain.py")
    assert (done.returncode, done.stdout.count("weights_tx")) == (0, 5)
