# SPDX-License-Identifier: GPL-3.0-or-later
"""Files as MATLAB, numpy, pandas and spreadsheets write them: read rightly, or refused."""

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from gnuradio import arraycal
from scipy.io import savemat

import arraycal as ac
from arraycal.cli.main import main
from commands import refusal, solved
from splitter import kinds
from synthetic import gaussian

C = np.array([1, 2j, -0.5])
Y = np.where(np.eye(3), np.nan, 0.1 * C[:, None] * np.ones(3))
WIDE, FREQ_HZ = np.repeat(Y[..., None], 4, axis=2), 2.4e9 + 1e6 * np.arange(4)
ROWS = pd.DataFrame(
    [(p, q, Y[p, q]) for p in range(3) for q in range(3)], columns=["rx", "tx", "y"]
)


def matlab_text(value):
    return "NaN+NaNi" if np.isnan(value) else f"{value.real:g}{value.imag:+g}i"


def matlab_73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value).T
            pair = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file[name.replace("__", "/")] = pair if np.iscomplexobj(value) else value
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def hdf5(path, **variables):
    with h5py.File(path, "w") as file:
        file.update({f"run/{name}": value for name, value in variables.items()})


def workbook(path):
    book = openpyxl.Workbook()
    for row in [["Rack 3"], [], ["RX", "TX", "Re", "Im"]]:
        book.active.append(row)
    for p, q, y in ROWS.itertuples(index=False):
        book.active.append([p, q, *((None, None) if np.isnan(y) else (y.real, y.imag))])
    book.create_sheet("empty")
    book.create_sheet("Read me").append(["Measured on rack", 3])
    book.save(path)


def columns(**extra):
    return lambda path: ROWS.drop(columns="y").assign(**extra).to_csv(path, index=False)


def text(content):
    return lambda path: path.write_text(content)


WRITERS = {
    "writematrix.txt": text("\n".join(",".join(map(matlab_text, row)) for row in Y)),
    "spreadsheet.csv": text(
        "Rack 3\n,,,\n" + "".join(",".join(map(matlab_text, row)) + ",\n" for row in Y) + ",,,"
    ),
    "savetxt.dat": lambda path: np.savetxt(path, Y, header="Y"),
    "savetxt.csv": lambda path: np.savetxt(path, Y, delimiter=","),
    "pandas.csv": lambda path: pd.DataFrame(Y).to_csv(path),
    "no_index.csv": lambda path: pd.DataFrame(Y).to_csv(path, index=False),
    "named.csv": lambda path: pd.DataFrame(Y, list("abc"), list("abc")).to_csv(path),
    "rows.csv": ROWS.to_csv,
    "polar.csv": columns(value=abs(ROWS.y), deg=np.angle(ROWS.y, deg=True)),
    "radians.csv": columns(mag=abs(ROWS.y), phase_rad=np.angle(ROWS.y)),
    "half_nan.csv": columns(re=ROWS.y.to_numpy().real, im=ROWS.y.to_numpy().imag),
    "book.xlsx": workbook,
    "struct.mat": lambda path: savemat(path, {"meas": {"Y": WIDE, "freq_hz": FREQ_HZ.astype(int)}}),
    "both.mat": lambda path: savemat(path, {"Y": Y, "y": Y.T}),
    "v73.mat": lambda path: matlab_73(path, meas__H=WIDE, meas__f_GHz=FREQ_HZ / 1e9),
    "run.h5": lambda path: hdf5(path, Y=WIDE, freq_mhz=FREQ_HZ / 1e6),
}


@pytest.mark.parametrize("name", WRITERS)
def test_ordinary_files_open(name, here):
    WRITERS[name](here / name)
    found = solved(name)
    np.testing.assert_allclose(found.weights(), C, rtol=1e-5)
    assert not found.has_frequency_axis or np.array_equal(found.freq_hz, FREQ_HZ)


def test_a_variable_and_its_axes_can_be_named(here, capsys):
    hdf5("two.h5", a=WIDE.transpose(2, 1, 0), b=WIDE.conj())
    assert "--variable; it holds run.a, run.b" in refusal(capsys, "solve", "two.h5")
    np.testing.assert_allclose(
        solved("two.h5", "--variable", "/run/a", "--axes", "f,tx,rx").c[:, 2], C
    )


MISREAD = {
    "theta.csv": (columns(value=abs(ROWS.y), theta=np.angle(ROWS.y)), "theta may hold their phase"),
    "levels.csv": (columns(value=-20.0), "like levels in dB"),
    "signed.csv": (columns(value=-20.0, deg=3), "linear magnitude"),
    "bins.csv": (
        lambda path: pd.concat([ROWS.assign(k=k) for k in (0, 1)]).to_csv(path),
        "is a frequency",
    ),
    "ghz.csv": (lambda path: ROWS.assign(freq_hz=2.4).to_csv(path), "meant in GHz"),
    "own.csv": (
        lambda path: ROWS.assign(freq_hz=2e9 + np.arange(9)).to_csv(path),
        "different frequencies",
    ),
    "long.csv": (text(f"rx,tx,re,im\n0,1,{'1' * 100_000}x,0\n"), "too long"),
    "db.npy": (lambda path: np.save(path, np.full((3, 3), -30.0)), "like levels in dB"),
    "apart.npz": (lambda path: np.savez(path, Y=abs(Y), phase=np.angle(Y)), "may hold its phase"),
    "axis.npz": (lambda path: np.savez(path, Y=WIDE, sweep=FREQ_HZ), "may hold the frequencies"),
    "ghz.npz": (lambda path: np.savez(path, Y=WIDE, freq_hz=FREQ_HZ / 1e9), "meant in GHz"),
}


@pytest.mark.parametrize("name", MISREAD)
def test_what_could_be_misread_is_refused(name, here, capsys):
    write, cause = MISREAD[name]
    write(here / name)
    assert cause in refusal(capsys, "solve", name)


@pytest.mark.parametrize("form", ["numbered", "unnumbered", "axis"])
@pytest.mark.parametrize("has_jump", [False, True])
def test_repeated_soundings_are_tracked_and_a_jump_is_reported(form, has_jump, here):
    rng, c = np.random.default_rng(0), np.tile(C, (12, 1)).T
    c[2, 7:] *= 1j if has_jump else 1
    series = np.where([[0, 1, 1], [1, 0, 0], [1, 0, 0]], 1, np.nan)[..., None] * c[:, None]
    series = series + 1e-3 * gaussian(rng, *series.shape)
    rows = [(k, p, q, series[p, q, k]) for k in range(12) for p, q in np.ndindex(3, 3)]
    table = pd.DataFrame(rows, columns=["frame", "rx", "tx", "y"])
    table.drop(columns=["frame"] * (form == "unnumbered")).to_csv("y.csv", index=False)
    np.save("y.npy", series[:, :, None])
    found = solved("y.npy" if form == "axis" else "y.csv", code=3 * has_jump)
    np.testing.assert_allclose(found.c, c[:, -1], rtol=0.003)
    assert kinds(found) == ({"jump": (2,)} if has_jump else {})
    assert not has_jump or found.findings[0].message.startswith("At sounding 7")


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": " ", "na_rep": "nan"}])
@pytest.mark.parametrize("is_split", [True, False])
def test_a_long_table_reads_as_a_short_one_does(style, is_split, here):
    rng = np.random.default_rng(1)
    p, q, f = np.indices((4, 4, 200)).reshape(3, -1)
    y = np.where(p == q, complex(np.nan, np.nan), gaussian(rng, len(p)))
    values = {"re": y.real, "im": y.imag} if is_split else {"y": y}
    table = pd.DataFrame({"rx": p, "tx": q, "freq_mhz": 900 + f / 8, **values})
    table.to_csv("long.csv", index=False, **style if is_split else {})
    found = ac.load_measurements(here / "long.csv")[0]
    np.testing.assert_allclose(found.to_matrix().ravel(), y, rtol=1e-12)
    np.testing.assert_array_equal(found.freq_hz, 9e8 + 125e3 * np.arange(200))
    with open("long.csv", "a") as file:
        file.write("3")
    with pytest.raises(ac.ArraycalError, match="line 3202"):
        ac.load_measurements(here / "long.csv")


def test_own_gains_and_our_export_can_be_applied(here):
    (here / "own.csv").write_text("antenna,re,im\n1,0,2\n0,1,0\n")
    assert arraycal.apply_calibration(2, calibration_path="own.csv").weights() == [1, 2j]
    assert arraycal.apply_calibration(2, "rx", "own.csv").weights() == [1, -0.5j]
    np.savez("y.npz", Y=WIDE, freq_hz=FREQ_HZ, noise_var=1e-8)
    found = solved("y.npz", "--mode", "full", "--line-gain", 0.1)
    assert main(["export", "out.json", "out.csv"]) == 0
    again = ac.load_calibration("out.csv")
    assert (again.mode, again.reference) == ("full", 0)
    for name in ("c", "alpha", "beta", "freq_hz"):
        np.testing.assert_allclose(getattr(again, name), getattr(found, name))
    np.testing.assert_allclose(again.beta_std, found.beta_std, rtol=0.01)


def test_a_guessed_code_page_is_reported_unless_only_comments_depend_on_it(here, caplog):
    for first, is_said in (("# Caf\xe9", False), ("name: Caf\xe9", True)):
        (here / "a.yml").write_bytes(f"{first}\nantennas: 2\nwiring: star\n".encode("cp1252"))
        ac.load_array("a.yml")
        assert ("code page" in caplog.text) == is_said


@pytest.mark.parametrize(
    ("command", "degrees"),
    [
        *((name, 90) for name in ("value-deg.csv", "Y-and-y.mat", "int-freq.mat", "struct.mat")),
        *((name, 90) for name in ("nan-re.csv", "nan-y.csv", "writematrix.csv", "table.dat")),
        *((name, 79.695) for name in ("omit.s2p", "info.ts", "dupf.s2p")),
        ("repeats.csv", 90),
        ("frames_4d.npz", None),
        ("row_coupling.csv", None),
    ],
)
def test_the_shared_cases_are_read(command, degrees, cases, here):
    c = solved(cases / "files" / command).weights()
    assert degrees is None or np.angle(c[1], deg=True) == pytest.approx(degrees, abs=0.6)
