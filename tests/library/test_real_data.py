# SPDX-License-Identifier: GPL-3.0-or-later
import io
import itertools
import zipfile

import h5py
import numpy as np
import pytest

import arraycal as ac
from arraycal.text.touchstone import read_touchstone
from synthetic import Truth, matrix, noisy


def soundings(data):
    return [ac.load_measurements(data / "usrp-x310" / f"sounding_{k}.csv")[0] for k in range(4)]


def test_x310_links_left_out_are_predicted(data):
    pairs, errors = list(itertools.combinations(range(7), 2)), []
    for measurement, (p, q) in itertools.product(soundings(data), pairs):
        found = ac.estimate(ac.Wiring(7, [pair for pair in pairs if pair != (p, q)]), measurement)
        Y = measurement.to_matrix()
        errors.append(np.angle(Y[p, q] / Y[q, p] / (found.c[p] / found.c[q]), deg=True))
        assert not found.faults
    print(f"{np.sqrt(np.mean(np.square(errors))):.2f} degrees rms")
    assert np.sqrt(np.mean(np.square(errors))) <= 11.5


def test_x310_is_healthy_and_its_error_bars_show_the_wander(data):
    for measurement in soundings(data):
        found = ac.estimate(ac.Wiring.all_pairs(7), measurement)
        assert found.valid.all()
        assert not found.findings
        assert 3 < found.phase_std_deg()[1:].mean() < 8


def test_the_correlator_reproduces_the_x310_tables_from_the_raw_captures(data):
    with zipfile.ZipFile(next((data / "usrp-x310").glob("*.zip"))) as archive:
        name = next(name for name in archive.namelist() if name.endswith("/measurements.hdf5"))
        (run,) = h5py.File(io.BytesIO(archive.read(name)))["saveiq_w_tx"].values()
    waveform = np.fromfile(next((data / "usrp-x310").glob("*.iq")), np.complex64)
    nodes = sorted(set(run) - {"wo_tx"})
    for k, table in enumerate(soundings(data)):
        captures = [
            run[nodes[q]]["27.0/30.0"][nodes[p]]["rxsamples"][k]
            for p, q in zip(table.rx, table.tx, strict=True)
        ]
        found = ac.correlate(captures, waveform)
        assert abs(np.angle(found.y / table.y, deg=True)).max() < 1
        assert abs(20 * np.log10(abs(found.y / table.y))).max() < 0.2
        np.testing.assert_allclose(found.noise_var, table.noise_var, rtol=0.1)


def test_ultrasound_links_left_out_are_predicted_and_it_is_healthy(data):
    stored = np.load(data / "ultrasound-32" / "steel_pins.npz")
    Y, pairs = (
        stored["Y"][:, :, list(stored["freq_hz"]).index(3.5e6)],
        list(itertools.combinations(range(32), 2)),
    )
    c = ac.estimate(
        ac.Wiring(32, [pair for pair in pairs if sum(pair) % 3]), ac.Measurement.from_matrix(Y)
    ).c
    p, q = np.transpose([pair for pair in pairs if sum(pair) % 3 == 0])
    one, other = Y[p, q] / c[p], Y[q, p] / c[q]
    asymmetry_db = 10 * np.log10(
        2 * np.sum(abs(one - other) ** 2) / np.sum(abs(one) ** 2 + abs(other) ** 2)
    )
    print(f"{asymmetry_db:.1f} dB")
    assert asymmetry_db <= -34
    for measurement in (
        ac.Measurement.from_matrix(Y),
        ac.load_measurements(data / "ultrasound-32" / "steel_pins.npz")[0],
    ):
        assert not ac.estimate(ac.Wiring.all_pairs(32), measurement).findings


def test_the_network_analysers_delay_is_found_and_one_file_predicts_the_others(data):
    sweeps = [
        ac.load_measurements(path)[0] for path in sorted((data / "vna-two-port").glob("*.s2p"))
    ]
    for own, other in itertools.permutations(sweeps, 2):
        found, Y = ac.estimate(ac.Wiring.star(2), own), other.to_matrix()
        median_deg = np.median(abs(np.angle(Y[1, 0] / Y[0, 1] / found.c[1], deg=True)))
        print(f"{1e9 * found.delay_s()[1]:.3f} ns, {median_deg:.2f} degrees")
        assert abs(found.delay_s()[1]) == pytest.approx(5.0e-9, abs=0.05e-9)
        assert median_deg < 1


def test_vendors_touchstone_files_serve_as_line_responses(data):
    splitter, hybrid = (str(next((data / "splitters").glob(name))) for name in ("*.S3P", "*.s4p"))
    links = [(0, 1), (0, 2), (1, 2)]
    lines = [(splitter, (2, 1)), (splitter, (3, 1)), (hybrid, (2, 1))]
    wiring = [
        {"ends": ends, "touchstone": path, "ports": ports}
        for ends, (path, ports) in zip(links, lines, strict=True)
    ]
    array, freq_hz = ac.load_array({"antennas": 3, "wiring": wiring}), np.arange(15, 20) * 1e8
    h = []
    for path, (to, source) in lines:
        known_hz, s = read_touchstone(data / path)
        h.append(s[to - 1, source - 1, np.isin(known_hz.round(), freq_hz)])
    rng = np.random.default_rng(17)
    truth = Truth.draw(rng, 3, 1)
    measurement = noisy(
        rng,
        matrix(links, truth.alpha[:, None] * np.ones(5), truth.beta[:, None], h),
        1e-10,
        freq_hz=freq_hz,
    )
    found = ac.estimate(array.wiring_at(freq_hz), measurement, "full")
    np.testing.assert_allclose(found.alpha.T, [truth.alpha / truth.alpha[0]] * 5, rtol=1e-3)
    with pytest.raises(ac.ArraycalError, match="outside the measured band"):
        array.wiring_at(np.array([9e10]))


def plain_least_squares(Y, links):
    """y[p, q] c[q] = y[q, p] c[p] with c[0] = 1, at each frequency by itself."""
    A = np.zeros((Y.shape[2], len(links), len(Y)), complex)
    for k, (p, q) in enumerate(links):
        A[:, k, q], A[:, k, p] = Y[p, q], -Y[q, p]
    others = np.linalg.pinv(A[..., 1:]) @ -A[..., :1]
    return np.vstack([np.ones(len(A)), others[..., 0].T])


@pytest.mark.slow
def test_no_wifi_antenna_is_muted_and_links_left_out_are_predicted(data):
    links, errors = list(itertools.product(range(4), range(4, 8))), []
    for path in sorted((data / "wifi-two-way").glob("*.npz")):
        Y, freq_hz = (np.load(path)[name] for name in ("Y", "freq_hz"))
        for p, q in links:
            others = [link for link in links if link != (p, q)]
            measurement = ac.Measurement.from_matrix(Y, freq_hz=freq_hz)
            found = ac.estimate(ac.Wiring(8, others), measurement)
            assert found.valid.all()
            c = np.array([found.c, plain_least_squares(Y, others)])
            error = np.angle(Y[p, q] / Y[q, p] * c[:, q] / c[:, p], deg=True)
            errors.append(np.sqrt(np.mean(error**2, axis=1)))
    ours, plain = np.median(errors, axis=0)
    print(f"{ours:.2f} degrees; plain least squares {plain:.2f}")
    assert ours <= plain
    in_a_ring = [links.index(link) for link in [(0, 5), (1, 6), (2, 7), (3, 4)]]
    assert np.median(np.reshape(errors, (-1, len(links), 2))[:, in_a_ring, 0]) < 3.9
