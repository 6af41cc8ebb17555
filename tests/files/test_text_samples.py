# SPDX-License-Identifier: GPL-3.0-or-later
"""Samples as text, written by NumPy and pandas, and as oscilloscopes and MATLAB lay them out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import arraycal as ac
from arraycal.files.formats import read_input
from arraycal.files.measured import DEFAULTS
from arraycal.files.recording import read_chunks
from commands import solved
from splitter import received

X, BETA, DELAY = received(0, 3, 2500, snr_db=30)
TIME_S = -1e-4 + np.arange(2500) / 2.5e6


def parts(x):
    """Columns I and Q of each channel in turn."""
    return np.ascontiguousarray(np.atleast_2d(x).T).view(np.float32)


def under(header, *leading, delimiter=",", end="\n"):
    def write(path, x):
        table = np.column_stack([*leading, parts(x)])
        np.savetxt(path, table, "%.8g", delimiter, end, header=header, comments="")

    return write


def matlab(path, x):
    rows = (",".join(f"{z.real:.9g}{z.imag:+.9g}i" for z in row) for row in np.atleast_2d(x))
    path.write_text("\n".join(rows))


def joined(path, x):
    halves = (pd.DataFrame(half, columns=["I", "Q"]) for half in np.split(parts(x), 2))
    path.write_text("".join("\ufeffBench 2\n" + half.to_csv(index=False) for half in halves))


ONE_CHANNEL = {
    "I,Q": under("I,Q"),
    "savetxt": lambda path, x: np.savetxt(path, parts(x)),
    "savetxt of complex": lambda path, x: np.savetxt(path, x),
    "savetxt of two rows": lambda path, x: np.savetxt(path, [x.real, x.imag], delimiter=","),
    "matlab column": lambda path, x: matlab(path, x[:, None]),
    "matlab row": matlab,
    "pandas": lambda path, x: pd.DataFrame(parts(x)).to_csv(path),
    "pandas without index": lambda path, x: pd.DataFrame(parts(x)).to_csv(path, index=False),
    "pandas series": lambda path, x: pd.Series(x).to_csv(path),
    "Q first": lambda path, x: pd.DataFrame({"Q": x.imag, "I": x.real}).to_csv(path),
    "decimal commas": lambda path, x: pd.DataFrame({"re": x.real, "im": x.imag}).to_csv(
        path, sep=";", decimal=","
    ),
    "settings above": under("Center frequency,2.4e9\nXDelta,4e-7"),
    "a count": under("X,CH1,CH2,Start,Increment\nSequence,Volt,Volt,-1e-4,4e-7", np.arange(2500)),
    "notes": lambda path, x: pd.DataFrame({"when": "12:00", "I": x.real, "Q": x.imag}).to_csv(path),
    "joined": joined,
}
TIMED = {
    "preamble": under("Model,MSO\nSample Interval,4e-07\n\nTIME,CH1,CH2", TIME_S, end=",\r\n"),
    "units below": under("x-axis,1,2\nsecond,Volt,Volt\n-1.004E-04,,", TIME_S),
    "microseconds": under("Time (us)\tI (V)\tQ (V)", 1e6 * TIME_S, delimiter="\t"),
}
ALL_CHANNELS = {
    "named": under("I0,Q0,I1,Q1,I2,Q2"),
    "named alike": under("# t,I,Q,I,Q,I,Q", TIME_S),
    "bare": under(""),
    "complex": lambda path, x: np.savetxt(path, x.T, delimiter=","),
    "matlab": lambda path, x: matlab(path, x.T),
    "pandas": lambda path, x: pd.DataFrame(x.T).to_csv(path),
    "real parts first": lambda path, x: pd.DataFrame(
        np.vstack([x.real, x.imag]).T, columns=[f"rx{m}_{p}" for p in ("re", "im") for m in "012"]
    ).to_csv(path),
}


def written(write, suffix="csv"):
    paths = [Path(f"rx{m}.{suffix}") for m in range(3)]
    for path, x in zip(paths, X, strict=True):
        write(path, x)
    return paths


def samples_of(recording):
    return np.hstack(list(read_chunks(recording.files)))


@pytest.mark.parametrize("name", ONE_CHANNEL | TIMED)
def test_a_file_for_each_receiver(name, here):
    recording = read_input(written((ONE_CHANNEL | TIMED)[name]), DEFAULTS)
    np.testing.assert_allclose(samples_of(recording), X, atol=1e-7)
    assert recording.sample_rate == (2.5e6 if name in TIMED else None)


@pytest.mark.parametrize("name", ALL_CHANNELS)
def test_one_file_for_all(name, here):
    ALL_CHANNELS[name](here / "x.csv", X)
    np.testing.assert_allclose(samples_of(read_input([here / "x.csv"], DEFAULTS)), X, atol=1e-7)


def test_the_command_finds_gains_and_delays(here):
    found = solved(*written(TIMED["preamble"], "txt"), "--mode", "rx")
    np.testing.assert_allclose(found.beta, BETA, rtol=0.01)
    np.testing.assert_allclose(found.delay_s("beta") * 2.5e6, DELAY, atol=0.02)


def test_a_tall_matrix_of_transmitters_is_not_taken_for_samples(here):
    np.savetxt("y.csv", np.outer(X[0, :600], BETA), delimiter=",")
    np.testing.assert_allclose(solved("y.csv", "--mode", "tx").alpha, BETA, atol=1e-5)


ROWS = "".join(f"{np.cos(k):.3f},{np.sin(k):.3f}\n" for k in range(100))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("I,Q\n" + ROWS + "0.5,\n", "line 102: a sample is missing"),
        ("0.5,x\n" + ROWS, "line 1: column 1: 'x' is not a number"),
        ("I,Q\n,0.5\n" + ROWS, "line 2: a sample is missing"),
        (ROWS + "#DIV/0!,0.5\n", "line 101: column 0"),
        ("mag,phase\n" + ROWS, "I and Q.*mag, phase"),
        ("I0,I1\n" + ROWS, "needs its Q"),
        ("".join(f"{k},{np.cos(k)}\n" for k in range(99)), "two columns for each receiver"),
        ("t,I,Q\n" + "".join(f"{k + k // 50},1,1\n" for k in range(99)), "line 52: the time"),
        ("".join(f"{k % 9},{k % 7},{np.cos(k)},.5\n" for k in range(99)), "Give it a header"),
        ("rx,tx,re,im\n0,1,1,1\n1,0,1,1\n", "one file at a time"),
    ],
    ids=range(10),
)
def test_what_is_not_samples_is_refused(text, cause, here):
    (here / "a.csv").write_text(text)
    with pytest.raises(ac.ArraycalError, match=rf"a\.csv.*{cause}"):
        read_input([here / "a.csv"] * 2, DEFAULTS)
