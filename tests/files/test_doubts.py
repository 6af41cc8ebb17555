# SPDX-License-Identifier: GPL-3.0-or-later
"""Numbers that can be used as they stand, and were probably meant otherwise."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import arraycal as ac
from arraycal.core.settings import RadioSettings
from flowgraphs import COMMAND, ROOT, execute

Y = np.array([[np.nan, 0.1], [0.1j, np.nan]])


def test_the_command_warns_once_of_lines_in_db(here):
    (here / "a.yml").write_text("antennas: 3\nwiring: [[0, 1, -40], [1, 2, -46]]\n")
    table = ROOT / "tests/files/samples/measurement.csv"
    done = execute(
        *COMMAND, "solve", table, "-a", "a.yml", "--mode", "full", "--reference-gains", 1, 1
    )
    assert done.stderr.count("+32 dB. If you mean -40 dB, write {db: -40, deg: 0}") == 1


@pytest.mark.parametrize(("h", "count"), [(-33, 1), (20, 1), (-1, 0), (0.01, 0), (30 + 4j, 0)])
def test_a_wiring_and_its_copies_warn_once_of_lines_in_db(h, count, caplog):
    wiring = ac.Wiring.star(3, h=h)
    ac.load_array(wiring.replace(reference=1)).replace(name="copy")
    assert caplog.text.count("taken as a linear gain") == count


def calibration(freq_hz=None, **settings):
    found = ac.estimate(ac.Wiring.star(2), ac.Measurement.from_matrix(Y, 1e-8, freq_hz))
    return replace(found, settings=RadioSettings(**settings))


@pytest.mark.parametrize(
    "ask",
    [
        lambda: calibration(frequency_hz=2.45e9).weights(freq_hz=5.8e9),
        lambda: calibration(frequency_hz=2.45e9).at([-1e5, 0, 1e5]),
        lambda: calibration(frequency_hz=2.45e9, sample_rate=1e6).at(2.455e9),
        lambda: calibration(frequency_hz=2.45e9, sample_rate=1e6).fir(sample_rate=1e8),
        lambda: calibration(2.45e9).weights(freq_hz=[2.45e9, 2.412e9]),
        lambda: calibration(2.45e9, frequency_hz=9e8).weights(),
    ],
)
def test_a_calibration_warns_far_from_its_carrier(ask):
    with pytest.warns(UserWarning, match="made at 2450 MHz"):
        ask()


def test_it_is_silent_in_its_own_band_or_without_a_carrier():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        wide = calibration(frequency_hz=1e8, sample_rate=2e7)
        np.testing.assert_allclose(wide.weights(freq_hz=1.1e8), wide.fir(1, sample_rate=2e7)[:, 0])
        np.testing.assert_allclose(calibration(2.45e9).weights(freq_hz=2.46e9), [1, 1j])
        np.testing.assert_allclose(calibration().weights(freq_hz=5.8e9), [1, 1j])
