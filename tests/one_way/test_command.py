# SPDX-License-Identifier: GPL-3.0-or-later
"""`solve` and `demo` with `--mode rx` and `--mode tx`."""

import tracemalloc

import numpy as np
import pytest

import arraycal as ac
from arraycal.cli.main import main
from commands import printed, solved
from marks import real_time
from splitter import kinds, received

DEGREES = [0, 40, -75, 130]
GAINS = np.exp(1j * np.radians(DEGREES))


@pytest.mark.parametrize(
    ("names", "mode"),
    [
        ("rx_only.csv", "rx"),
        ("tx_only.csv", "tx"),
        ("rx_only.csv -a hub4.yml", "rx"),
        ("tx_only.csv -a hub4.yml", "tx"),
        ("tone0.cs8 tone1.cs8 tone2.cs8 tone3.cs8", "rx"),
        ("covariance.npy", "rx"),
    ],
)
def test_other_programs_files_give_their_phases_and_name_the_mode(names, mode, cases, capsys, here):
    names = [name if name == "-a" else cases / "one-way" / name for name in names.split()]
    found = solved(*names, "--mode", mode)
    gains = found.beta if mode == "rx" else found.alpha
    np.testing.assert_allclose(np.angle(gains[:4], deg=True), DEGREES, atol=0.5)
    assert main(["report", "out.json"]) == main(["export", "out.json", "out.csv"]) == 0
    capsys.readouterr()
    main(["solve", *map(str, names)])
    assert "--mode rx" in "".join(capsys.readouterr())


@pytest.mark.parametrize("header", ["rx,y", "rx,tx,y"])
def test_a_source_may_have_no_number_or_the_first(header, here):
    first = "tx" in header
    rows = [f"{m + first},{'0,' * first}{gain:.6f}" for m, gain in enumerate(GAINS)]
    (here / "y.csv").write_text("\n".join([header, *rows]))
    np.testing.assert_allclose(solved("y.csv", "--mode", "rx").beta[first:], GAINS, atol=1e-5)


def test_paths_come_from_bearings_stated_values_or_a_second_capture(here):
    (here / "places.csv").write_text("x_cm,y\n0,0\n6,0\n12,0\n18,0\n")
    turn = 2 * np.pi * 2.4e9 / 299792458 * np.sin(np.radians([20, 20, -35, -35]))
    np.save("two.npy", GAINS[:, None] * np.exp(1j * np.outer(0.06 * np.arange(4), turn)))
    geometry = ["--positions", "places.csv", "--bearing=20,-35", "--frequency", "2.4GHz"]
    np.testing.assert_allclose(solved("two.npy", "--mode", "rx", *geometry).beta, GAINS, atol=1e-6)

    splitter = np.array([1, 0.9 + 0.1j, 1.1, 1 - 0.2j])
    np.save("first.npy", GAINS * splitter)
    np.save("second.npy", GAINS * np.roll(splitter, -1))
    stated = solved("first.npy", "--mode", "tx", "--path-gains", "1,0.9+0.1j,1.1,1-0.2j")
    solved("first.npy", "--mode", "tx").save("first.json")
    for found in (stated, solved("second.npy", "--mode", "tx", "--exchanged", "first.json")):
        np.testing.assert_allclose(found.alpha, GAINS, atol=1e-6)


def test_a_long_recording_is_read_in_constant_memory_and_a_jump_is_reported(here):
    x, beta, delay = received(0, 3, 1 << 18, spread=700)
    peaks = []
    for repeats in (4, 16):
        with open("x.cf32", "wb") as file:
            for k in range(repeats):
                (x.T * np.array([1, 1, 1j if k >= 8 else 1], "c8")).tofile(file)
        tracemalloc.start()
        found = solved("x.cf32", "--channels", 3, "--mode", "rx", code=3 * (repeats > 8))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
    assert kinds(found)["jump"] == (2,)
    np.testing.assert_allclose(found.beta, beta * [1, 1, 1j], rtol=0.01)
    np.testing.assert_allclose(found.delay_s("beta"), delay, atol=0.02)
    assert main(["export", "out.json", "out.csv"]) == 0
    np.testing.assert_allclose(ac.load_calibration("out.csv").delay_s("beta"), delay, atol=0.02)


@pytest.mark.parametrize("options", ["--mode rx", "--mode tx", real_time("--mode rx --usrp -n 4")])
def test_the_demos_pass(options, capsys):
    assert "PASSED" in printed(capsys, "demo", *options.split())


def test_a_probe_is_not_listed_as_an_invalid_antenna(here, capsys):
    (here / "y.csv").write_text("rx,tx,y,noise_var\n2,0,1,1e-6\n2,1,1j,1e-6\n")
    (here / "a.yml").write_text("antennas: 3\nwiring: star\nexternal: [2]\n")
    assert main(["solve", "y.csv", "--mode", "tx", "--array", "a.yml"]) == 0
    said = capsys.readouterr().out
    assert "2 of 2 antennas valid" in said and "invalid" not in said
