# SPDX-License-Identifier: GPL-3.0-or-later
import json
import os
import pickle

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import arraycal as ac
from arraycal.files.formats import export_calibration
from flowgraphs import ROOT
from synthetic import Truth, noisy

SAMPLE = ROOT / "tests/files/samples/calibration-1.json"


def test_a_file_of_format_version_1_opens_whole():
    stored = ac.load_calibration(SAMPLE)
    np.testing.assert_allclose(
        [stored.alpha, stored.beta], [[1j, 1, -0.8], [1.25, 1, 0.6 + 0.8j]], atol=1e-12
    )
    assert (stored.mode, stored.reference, stored.fit.dof, stored.time.year) == ("full", 1, 1, 2026)
    assert stored.phase_std_deg("alpha")[0] == pytest.approx(0.41, abs=0.005)


@pytest.mark.parametrize(("bins", "stated"), [(0, True), (0, False), (1, True), (16, True)])
def test_everything_survives_saving_even_a_dead_antenna(bins, stated, tmp_path):
    rng, wiring = np.random.default_rng(48), ac.Wiring.star(5, h=1)
    truth = Truth.draw(rng, 5)
    truth.alpha[3] = 0
    Y = truth.trials(wiring.links, 1, max(bins, 1))[..., slice(None) if bins else 0]
    measurement = noisy(
        rng, Y, 1e-4 * stated, stated, freq_hz=np.arange(bins) * 1e6 if bins else None
    )
    made = ac.estimate(wiring, measurement, "full", truth.known())
    made.save(tmp_path / "cal.json")
    json.loads((tmp_path / "cal.json").read_text(), parse_constant=pytest.fail)
    read = ac.load_calibration(tmp_path / "cal.json")
    assert not read.valid[3]
    for name in ("c", "alpha", "beta", "c_std", "alpha_std", "valid", "links", "link_used"):
        np.testing.assert_allclose(getattr(read, name), getattr(made, name), rtol=1e-12)
        assert getattr(read, name).shape == getattr(made, name).shape
    assert (read.findings, read.fit, read.settings, read.time) == (
        made.findings,
        made.fit,
        made.settings,
        made.time,
    )


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "cal.json").write_text("old")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ac.ArraycalError, match="No space left"):
        ac.load_calibration(SAMPLE).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2, "more": 1}, "format version 2"),
        ({"format": "x"}, "not a calibration file"),
        ({"valid": [True]}, "disagree"),
        ({"mode": "relative"}, "holds c, alpha"),
    ],
)
def test_other_files_are_refused_by_name(change, cause, tmp_path):
    (tmp_path / "cal.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ac.ArraycalError, match=cause):
        ac.load_calibration(tmp_path / "cal.json")


def test_exports(tmp_path):
    stored = ac.load_calibration(SAMPLE)
    for suffix in ("csv", "npz", "mat", "cfg"):
        export_calibration(stored, tmp_path / f"x.{suffix}")
    table = np.genfromtxt(tmp_path / "x.csv", delimiter=",", names=True)
    gain, phase = np.loadtxt(tmp_path / "x.cfg").T
    copies = [
        table["beta_re"] + 1j * table["beta_im"],
        np.load(tmp_path / "x.npz")["beta"],
        loadmat(tmp_path / "x.mat")["beta"][:, 0],
    ]
    np.testing.assert_allclose(copies, [stored.beta] * 3)
    np.testing.assert_allclose(np.exp(-1j * phase) / gain, stored.weights("rx"), rtol=1e-7)


def test_matrix_files(tmp_path):
    Y, freq_hz = np.arange(1, 19).reshape(3, 3, 2) * (1 + 2j), [1e9, 2e9]
    np.save(tmp_path / "y.npy", Y)
    np.savez(tmp_path / "y.npz", Y=Y, noise_var=0.5, freq_hz=freq_hz)
    savemat(tmp_path / "y.mat", {"y": Y, "noise_var": 0.5, "freq_hz": freq_hz, "note": "text"})
    for suffix in ("npy", "npz", "mat"):
        read = ac.load_measurements(tmp_path / f"y.{suffix}")[0]
        np.testing.assert_array_equal(read.to_matrix(), Y)
        assert suffix == "npy" or (read.freq_hz.tolist(), read.noise_var.max()) == (freq_hz, 0.5)
    np.testing.assert_allclose(
        abs(ac.load_measurements(SAMPLE.with_name("line.s2p"))[0].to_matrix()[..., 0]),
        [[np.nan, 0.25], [0.5, np.nan]],
    )


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("name", ["y.npy", "y.npz", "y.s2p", "y.mat", "objects.npy"])
def test_no_reader_runs_code_from_a_file(name, tmp_path):
    (tmp_path / name).write_bytes(pickle.dumps(Trap(tmp_path / "ran"), protocol=0))
    if name == "objects.npy":
        np.save(tmp_path / name, np.array([Trap(tmp_path / "ran")]))
    with pytest.raises(ac.ArraycalError, match=name):
        ac.load_measurements(tmp_path / name)
    assert not (tmp_path / "ran").exists()
