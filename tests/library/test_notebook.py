# SPDX-License-Identifier: GPL-3.0-or-later
"""What a notebook needs: loading, simulating, plotting, and a calibration that shows itself."""

import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import arraycal as ac
from arraycal.cli.main import main

RNG = np.random.default_rng(19)
ALPHA, BETA = np.exp(RNG.normal(0, 0.1, (2, 4)) + 2j * np.pi * RNG.random((2, 4)))
Y = np.where(np.eye(4), np.nan, np.outer(BETA, ALPHA))
BAND_HZ = np.linspace(2.44e9, 2.46e9, 8)
WIDE = Y[..., None] * np.ones(8)
TRIANGLE = {"antennas": 3, "wiring": "all_pairs", "h": 0.1, "reference": 1}


def solved(Y=Y, freq_hz=None, mode="relative"):
    measurement = ac.Measurement.from_matrix(Y, 1e-4, freq_hz)
    return ac.estimate(ac.Wiring.all_pairs(len(Y), h=1), measurement, mode)


def test_the_keywords_are_the_options_of_solve(here):
    np.savez("y.npz", H=np.stack([Y.T, 2 * Y.T]), other=Y)
    loaded = ac.load_measurements("y.npz", variable="H", axes="time,tx,rx", noise_var=1e-4)
    np.testing.assert_array_equal([each.to_matrix() for each in loaded], [Y, 2 * Y])

    options = ["--variable", "H", "--axes", "time,tx,rx", "--noise-var", "1e-4"]
    main(["solve", "y.npz", *options, "-o", "cal.json"])
    calibrator = ac.Calibrator(ac.Wiring.all_pairs(4))
    for measurement in loaded:
        calibrator.update(measurement)
    np.testing.assert_allclose(calibrator.calibration.c, ac.load_calibration("cal.json").c)


@pytest.mark.parametrize(("mode", "name"), [("rx", "beta"), ("tx", "alpha")])
def test_each_packet_of_a_one_way_file_is_a_measurement(mode, name, here):
    packets = np.outer(BETA, [1, 2j, -1])
    np.save("y.npy", packets if mode == "rx" else packets.T)
    loaded = ac.load_measurements("y.npy", mode=mode, noise_var=1e-6)
    np.testing.assert_array_equal([each.y for each in loaded], packets.T)
    calibration = ac.estimate(ac.Wiring(5, loaded[1].pairs(), external=[4]), loaded[1], mode)
    np.testing.assert_allclose(getattr(calibration, name)[:4], BETA / BETA[0])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ac.load_measurements("absent.csv"), "absent.csv: No such file"),
        (lambda: ac.load_measurements(Y), "the path of a file"),
        (lambda: ac.load_measurements("x.cf32", antennas=2), "holds samples"),
        (lambda: ac.load_measurements("y.npy", axes=("rx", "rx")), "named twice"),
        (lambda: ac.load_measurements("y.npy", noise_var=-1), "noise_var must be at least 0"),
        (lambda: ac.simulate(TRIANGLE, 0), "soundings must be at least 1"),
        (lambda: ac.simulate(TRIANGLE, 10**9), "hours"),
        (lambda: ac.simulate(TRIANGLE, snr_db=-60), "no simulated sounding .* no_signal"),
        (lambda: ac.plot(Y), "takes a Calibration, not ndarray"),
    ],
)
def test_a_mistake_is_named(call, cause, here):
    np.save("y.npy", Y)
    np.ones(4096, "c8").tofile("x.cf32")
    with pytest.raises(ac.ArraycalError, match=cause):
        call()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"reference_gains": [2, "0.5j"], "simulation": {"delay": 100}},
        {"simulation": {"drift_deg_per_s": 100}, "sounding": {"mirrored": True, "period": "50 ms"}},
        {
            "sounding": {"bins": 64, "frequency": 2.4e9},
            "boards": [[0], [1], [2]],
            "simulation": {"skew": 1, "ripple_db": 0.5, "board_delays": [1, 0, 2]},
        },
    ],
)
def test_the_truth_is_what_estimate_finds(changes):
    simulation = ac.simulate(TRIANGLE | changes, soundings=5, snr_db=60)
    array, last = simulation.array, simulation.measurements[-1]
    calibration = ac.estimate(array.wiring, last, "full", array.reference_gains)
    assert len(simulation.measurements) == 5
    for name in ("alpha", "beta", "c"):
        np.testing.assert_allclose(getattr(calibration, name), getattr(simulation, name), 5e-3)


def test_the_bars_of_a_calibrator_cover_the_truth_of_an_ideal_array():
    simulation = ac.simulate({"antennas": 24, "wiring": "star"}, soundings=3, seed=1)
    calibrator = ac.Calibrator(simulation.array)
    for measurement in simulation.measurements:
        calibration = calibrator.update(measurement)
    assert calibration.covers(simulation.c).mean() > 0.8
    assert calibration.phase_std_deg().max() < 0.2  # under the floor that radios have


def test_a_simulation_repeats_with_its_seed_and_has_the_faults_described():
    faulty = {"antennas": 5, "wiring": "all_pairs", "simulation": {"weak_tx_db": {3: 25}}}
    first, again, other = (ac.simulate(faulty, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.measurements[0].y, again.measurements[0].y)
    assert not np.allclose(first.c, other.c)
    faults = ac.estimate(first.array.wiring, first.measurements[0]).faults
    assert [(fault.kind, fault.antennas) for fault in faults] == [("weak_tx", (3,))]


def test_simulating_and_plotting_need_neither_gnu_radio_nor_pyplot():
    program = """
import sys
sys.modules["gnuradio"] = sys.modules["matplotlib.pyplot"] = None
import arraycal as ac
s = ac.simulate("example:star")
assert ac.plot(ac.estimate(s.array.wiring, s.measurements[0]))._repr_png_()[1:4] == b"PNG"
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)


@pytest.mark.parametrize(
    ("make", "name", "truth"),
    [
        (solved, "c", BETA / ALPHA),
        (lambda: solved(WIDE, BAND_HZ, "full"), "beta", BETA),
        (lambda: ac.estimate_one_way(BETA[:, None], "rx"), "beta", BETA),
        (lambda: ac.estimate_one_way(ALPHA[None], "tx"), "alpha", ALPHA),
    ],
)
def test_the_figure_shows_the_phases(make, name, truth):
    (axes,) = (each for each in ac.plot(make()).axes if each.get_ylabel() == "phase, degrees")
    (points,) = (each.lines[0] for each in axes.containers if each.get_label() == name)
    np.testing.assert_allclose(
        list(points.get_ydata()), np.angle(truth / truth[0], deg=True), atol=1e-3
    )


def test_columns_without_frequencies_and_a_failed_result_can_be_shown():
    failed = solved(np.random.default_rng(0).standard_normal((8, 8, 2)) @ [1, 1j])
    assert "not locked" in repr(failed)
    for calibration in (solved(WIDE), failed):
        assert "Relative calibration" in calibration._repr_html_()
        assert ac.plot(calibration)._repr_png_()


def test_a_thousand_antennas_take_a_screenful_and_faults_come_first():
    notes = [ac.Finding("low_snr", (m,), "Raise the gain.") for m in range(1000)]
    calibration = ac.estimate_one_way(np.ones((1000, 1), complex), "rx", noise_var=1e-4)
    calibration = replace(calibration, findings=(*notes, ac.Finding("weak_rx", (7,), "Weak.")))
    for text in (repr(calibration), calibration._repr_html_()):
        assert len(text.splitlines()) < 40
        assert "999" in text
        assert "FAULT weak_rx" in text


def test_text_stays_text_and_an_unlocked_result_says_so():
    finding = ac.Finding("<b>$_$", (), "<script>\x1b[2J")
    calibration = replace(solved(), findings=(finding,))
    tags, parser = set(), HTMLParser()
    parser.handle_starttag = lambda name, _: tags.add(name)
    parser.feed(calibration._repr_html_())
    assert "table" in tags
    assert not tags & {"b", "script"}
    assert "\x1b" not in repr(calibration)
    assert ac.plot(calibration)._repr_png_()

    unlocked = replace(solved(), state="uncertain")
    title = ac.plot(unlocked).texts[0].get_text()
    for text in (repr(unlocked), unlocked._repr_html_(), title):
        assert "not locked" in text
        assert "calibrated" not in text
