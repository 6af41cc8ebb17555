# SPDX-License-Identifier: GPL-3.0-or-later
"""`estimate_one_way`, against closed forms, an SVD and measured data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import arraycal as ac
from splitter import kinds
from synthetic import gaussian


def chains(rng, M):
    gain = np.exp(0.1 * rng.standard_normal(M) + 2j * np.pi * rng.random(M))
    return gain / gain[0]


def packets(rng, beta, count, noise_var):
    sent = np.exp(2j * np.pi * rng.random(count))
    return np.outer(beta, sent) + gaussian(rng, len(beta), count) * np.sqrt(noise_var).reshape(
        -1, 1
    )


@settings(max_examples=30)
@given(st.integers(2, 6), st.integers(1, 7), st.integers(0, 99))
def test_any_shape_gives_either_side_exactly(rows, columns, seed):
    rng = np.random.default_rng(seed)
    beta, alpha, h = (
        chains(rng, rows),
        chains(rng, columns),
        np.exp(1j * rng.random((rows, columns))),
    )
    Y = beta[:, None] * h * alpha
    np.testing.assert_allclose(ac.estimate_one_way(Y, h=h).beta, beta, atol=1e-6)
    found = ac.estimate_one_way(Y.T, "tx", h.T, reference=1)
    np.testing.assert_allclose(found.alpha, beta / beta[1], atol=1e-6)
    assert found.beta is None and found.c is None


@pytest.mark.parametrize(("M", "count", "is_stated"), [(4, 1, True), (4, 3, False), (3, 60, False)])
def test_the_error_is_at_the_bound_and_the_bars_cover_it(M, count, is_stated):
    covered, ratios = [], []
    for seed in range(250):
        rng = np.random.default_rng(seed)
        beta, noise_var = chains(rng, M), rng.uniform(0.005, 0.02, M)
        Y = packets(rng, beta, count, noise_var)
        found = ac.estimate_one_way(Y, noise_var=noise_var if is_stated else None)
        bound = (noise_var / abs(beta) ** 2 + noise_var[0])[1:] / count
        covered += list(found.covers(beta, "beta")[1:])
        ratios += list(abs(found.beta / beta - 1)[1:] ** 2 / bound)
    assert 0.92 < np.mean(covered) < 0.98
    assert 0.85 < np.mean(ratios) < 1.2


def test_gain_steps_and_flips_are_left_out_and_counted():
    rng = np.random.default_rng(1)
    beta = chains(rng, 4)
    Y = packets(rng, beta, 200, np.array(1e-3))
    Y[1, :20] *= 2
    Y[2, 30:60] *= -1
    found = ac.estimate_one_way(Y)
    assert abs(found.beta / beta - 1).max() < 0.01
    assert kinds(found) == {"stepped_packets": (1, 2)}
    assert "50 of 200" in found.findings[0].message


def test_a_chain_that_is_flipped_half_the_time_gets_no_narrow_bar():
    rng = np.random.default_rng(2)
    Y = packets(rng, chains(rng, 4), 100, np.array(1e-3))
    Y[2, :48] *= -1
    assert ac.estimate_one_way(Y).phase_std_deg("beta")[2] > 45


def test_a_covariance_is_not_biased_by_unequal_noise():
    covered = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        beta = chains(rng, 5)
        x = np.outer(beta, gaussian(rng, 5000)) + gaussian(rng, 5, 5000) * rng.uniform(
            0.1, 1, (5, 1)
        )
        for snapshots in (5000, None):
            found = ac.estimate_one_way(x @ x.conj().T / 5000, snapshots=snapshots)
            covered += list(found.covers(beta, "beta")[1:])
            assert abs(found.beta / beta - 1).max() < 0.07
    assert 0.9 < np.mean(covered) < 0.99


def test_bearings_are_fitted_together_and_their_disagreement_enters_the_bars():
    rng, x_m, bearings = (
        np.random.default_rng(3),
        0.06 * np.arange(6),
        np.repeat([-40, -10, 15, 50], 50),
    )
    beta = chains(rng, 6)
    h = np.exp(2j * np.pi * 2.4e9 / 299792458 * np.outer(x_m, np.sin(np.radians(bearings))))
    np.testing.assert_allclose(ac.free_space_paths(x_m, 2.4e9, bearings), h)
    Y = packets(rng, beta, 200, np.array(1e-4)) * h
    exact = ac.estimate_one_way(Y, h=h)
    room = np.repeat(1 + 0.1 * gaussian(rng, 6, 4), 50, axis=1)
    found = ac.estimate_one_way(Y * room, h=h)
    assert exact.phase_std_deg("beta").max() < 0.1 < 2 < found.phase_std_deg("beta")[1:].min()
    assert found.covers(beta, "beta").mean() > 0.8


def test_a_near_source_has_the_paths_of_its_distances():
    h = ac.free_space_paths([[0, 0], [3, 0]], 299792458 / 4, source_m=[0, 4])
    assert h[1] / h[0] == pytest.approx(0.8 * np.exp(-0.5j * np.pi))


def test_a_vendors_splitter_file_gives_the_paths(data):
    skrf = pytest.importorskip("skrf")
    path = data / "splitters/EP2C+_Plus25DegC_Unit1.S3P"
    network = skrf.io.touchstone.Touchstone(str(path))
    freq_hz, s = network.get_sparameter_arrays()
    np.testing.assert_allclose(ac.splitter_paths(path, freq_hz[40:43]), s[40:43, 1:, 0].T)


@pytest.mark.parametrize(("M", "order"), [(2, None), (4, None), (5, [2, 3, 4, 0, 1])])
def test_exchanging_the_cables_cancels_the_splitter(M, order):
    covered = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        beta, splitter = chains(rng, M), 1 + 0.1 * gaussian(rng, M)
        moved = np.roll(splitter, -1) if order is None else splitter[order]
        first, second = (
            ac.estimate_one_way(packets(rng, beta * paths, 1, np.array(1e-5)), noise_var=1e-5)
            for paths in (splitter, moved)
        )
        found = ac.cancel_splitter(first, second, order)
        assert abs(found.beta / beta - 1).max() < 0.02
        covered += list(found.covers(beta, "beta")[1:])
    assert 0.87 < np.mean(covered) < 0.995
    with pytest.raises(ac.ArraycalError, match="one ring"):
        ac.cancel_splitter(first, second, list(range(M)))


def test_dead_and_weak_chains_are_named_and_a_dead_reference_is_replaced():
    rng = np.random.default_rng(4)
    beta = chains(rng, 6) * [0, 1, 1, 0.15, 1, 1]
    found = ac.estimate_one_way(packets(rng, beta, 50, np.array(1e-3)).T, "tx")
    assert [(each.kind, each.antennas) for each in found.faults] == [
        ("weak_tx", (0,)),
        ("weak_tx", (3,)),
    ]
    assert (found.reference, found.valid.tolist()) == (1, [False] + [True] * 5)
    assert list(kinds(ac.estimate_one_way(gaussian(rng, 4, 100)))) == ["no_source"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"Y": np.ones((1, 5))}, "at least 2"),
        ({"Y": np.full((3, 2), np.nan)}, "nothing but NaN"),
        ({"Y": np.ones((3, 2)), "h": [1, 2]}, "one for each of the 3"),
        ({"Y": np.ones((3, 2)), "h": 0}, "not zero"),
        ({"Y": np.ones((3, 2)), "side": "both"}, "rx, tx"),
    ],
)
def test_what_cannot_work_is_refused(arguments, cause):
    with pytest.raises(ac.ArraycalError, match=cause):
        ac.estimate_one_way(**arguments)


def test_one_run_through_a_wifi_splitter_corrects_the_next(data):
    first, second = (np.load(data / f"wifi-splitter/run_{k}.npz") for k in (1, 2))
    found = ac.estimate_one_way(first["Y"], freq_hz=first["freq_hz"])
    seen = np.linalg.svd(second["Y"].transpose(2, 0, 1), full_matrices=False)[0][..., 0].T
    rms_deg = np.sqrt(np.mean(np.angle(seen / seen[0] / found.beta, deg=True)[1:] ** 2))
    print(f"wifi-splitter: {rms_deg:.3f} degrees rms")
    assert rms_deg < 0.45
    assert list(kinds(found)) == ["stepped_packets"]


def test_the_halves_of_a_gps_capture_agree_within_their_bars(data):
    Y = np.load(data / "gps-24/prn27.npz")["Y"]
    first, second = ac.estimate_one_way(Y[:, :32]), ac.estimate_one_way(Y[:, 32:])
    apart_deg = np.angle(first.beta / second.beta, deg=True)
    std_deg = np.hypot(first.phase_std_deg("beta"), second.phase_std_deg("beta"))[1:]
    # Half of each bar's variance is the reference's, and is one draw for all.
    ratio = apart_deg.std() / np.sqrt(np.mean(std_deg**2) / 2)
    print(f"gps-24: {apart_deg.std():.2f} degrees rms apart, {ratio:.2f} of the bars")
    assert 0.5 < ratio < 1.3
    assert abs(apart_deg[1:] / std_deg).max() < 3
    assert not first.findings and not second.findings
