# SPDX-License-Identifier: GPL-3.0-or-later
import linsolve
import numpy as np
import pytest
from scipy import optimize

import arraycal as ac
from synthetic import Truth, grid, matrix, noisy, random_gains, random_looped, ring

LOOPED = {
    "ring": (8, ring(8)),
    "grid": (25, grid(5)),
    "random": (20, random_looped(np.random.default_rng(0), 20, 15)),
    "all pairs": (16, ac.Wiring.all_pairs(16).links),
}


def unequal(rng, antennas, links):
    """Gains, lines over 30 dB and noise all unequal, with 20 dB on the weakest direction."""
    truth = Truth.draw(rng, antennas, 2)
    h = random_gains(rng, len(links)) * 10 ** (
        -rng.permutation(np.linspace(0, 30, len(links))) / 20
    )
    noise = rng.uniform(0.5, 1, (antennas, antennas))
    weakest = np.nanmin(abs(matrix(links, truth.alpha, truth.beta, h)) ** 2 / noise)
    return truth, h, noise * weakest / 100


@pytest.mark.parametrize("mode", ["relative", "full"])
@pytest.mark.parametrize("name", LOOPED)
def test_it_reaches_the_bound_with_loops(name, mode):
    rng, (M, links) = np.random.default_rng(4), LOOPED[name]
    truth, h, noise = unequal(rng, M, links)
    wiring = ac.Wiring(M, links, 0, h)
    found = ac.estimate(
        wiring, noisy(rng, truth.trials(links, h, 3000), noise), mode, truth.known()
    )
    bound = ac.crlb(wiring, noise, truth.alpha, truth.beta, mode=mode)
    for quantity in found.gains:
        mse = np.mean(
            abs(getattr(found, quantity) - getattr(truth, quantity)[:, None]) ** 2, axis=1
        )
        assert 0.9 < mse.sum() / getattr(bound, quantity).sum() < 1.1


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("mode", ["relative", "full"])
def test_it_is_the_least_squares_solution_that_scipy_finds(mode, stated):
    rng, (M, links) = np.random.default_rng(5), LOOPED["random"]
    truth, h, noise = unequal(rng, M, links)
    noise = noise if stated else np.full((M, M), noise.min())
    measurement = noisy(rng, matrix(links, truth.alpha, truth.beta, h), noise, stated)
    Y = measurement.to_matrix()

    def unpack(x):
        z = x.view(complex)
        beta = np.append(truth.beta[0], z[: M - 1])
        if mode == "full":
            return np.append(truth.alpha[0], z[M - 1 :]), beta, h
        return truth.alpha, beta, z[M - 1 :]

    def residual(x):
        misfit = (matrix(links, *unpack(x)) - Y) / np.sqrt(noise)
        return misfit[~np.isnan(Y)].view(float)

    start = np.append(truth.beta[1:], truth.alpha[1:] if mode == "full" else h).view(float)
    alpha, beta, _ = unpack(optimize.least_squares(residual, start, xtol=1e-14, ftol=1e-14).x)
    found = ac.estimate(ac.Wiring(M, links, 0, h), measurement, mode, truth.known())
    np.testing.assert_allclose(found.c, beta / alpha, rtol=1e-5)


def test_it_agrees_with_linsolve():
    rng = np.random.default_rng(6)
    wiring, truth = ac.Wiring.all_pairs(7, h=1), Truth.draw(rng, 7, 1)
    truth.alpha[0] = 1
    measurement = noisy(rng, matrix(wiring.links, truth.alpha, truth.beta), 1e-3)
    rows = zip(measurement.rx, measurement.tx, measurement.y, strict=True)
    equations = {f"b{p} * a{q}" if q else f"b{p} * one": np.array([y]) for p, q, y in rows}
    guess = {
        f"{n}{m}": np.array([g[m]])
        for n, g in (("a", truth.alpha), ("b", truth.beta))
        for m in range(7)
    }
    del guess["a0"]
    solution = linsolve.LinProductSolver(equations, guess, one=1.0).solve_iteratively()[1]
    beta = np.array([solution[f"b{m}"][0] for m in range(7)])
    np.testing.assert_allclose(
        ac.estimate(wiring, measurement, "full").beta, beta / beta[0], rtol=1e-5
    )


@pytest.mark.parametrize(
    "wiring",
    [
        ac.Wiring(5, [*ac.Wiring.chain(5).links, (3, 3)], 1, h=0.1j),
        ac.Wiring(5, ring(5), 2, h=0.1),
        ac.Wiring.star(5, 1, h=0.1, external=[4]),
    ],
    ids=["loopback", "odd cycle", "external hub"],
)
def test_full_calibration_without_the_references_gains(wiring):
    rng, f = np.random.default_rng(7), wiring.reference
    truth = Truth.draw(rng, 5, 1)
    found = ac.estimate(
        wiring, noisy(rng, matrix(wiring.links, truth.alpha, truth.beta, wiring.h), 1e-12), "full"
    )
    own = wiring.in_array
    np.testing.assert_array_equal(found.valid, own)
    np.testing.assert_allclose(found.alpha[own], (truth.alpha / truth.alpha[f])[own], rtol=1e-3)
    np.testing.assert_allclose(found.beta[own], (truth.beta / truth.beta[f])[own], rtol=1e-3)
    assert [finding.kind for finding in found.findings] == ["lines_unchecked"]


@pytest.mark.parametrize("links", [ac.Wiring.star(4).links, ac.Wiring.chain(4).links, ring(4)])
def test_full_calibration_on_a_bipartite_wiring_is_refused_with_its_remedies(links):
    with pytest.raises(ac.ArraycalError, match=r"reference_gains.*loopback.*odd cycle.*external"):
        ac.estimate(ac.Wiring(4, links, h=1), ac.Measurement.from_matrix(np.ones((4, 4))), "full")


def test_a_batch_and_a_large_array_give_what_single_small_solves_do():
    """These take the sparse elimination, SuperLU and the dense solver."""
    rng, links = np.random.default_rng(8), grid(24)
    wiring, truth = ac.Wiring(576, links, 300, h=1), Truth.draw(rng, 576)
    rx, tx = wiring.directed.T
    y = (truth.beta[rx] * truth.alpha[tx])[:, None] + 0.02 * rng.standard_normal(
        (len(rx), 3, 2)
    ) @ [1, 1j]
    batch = ac.estimate(wiring, ac.Measurement(576, rx, tx, y, 8e-4))
    single = ac.estimate(wiring, ac.Measurement(576, rx, tx, y[:, 1], 8e-4))
    np.testing.assert_allclose(batch.c[:, 1], single.c, rtol=1e-5)
    np.testing.assert_allclose(batch.c_std[:, 1], single.c_std, rtol=1e-5)

    laplacian = np.zeros((576, 576))
    for p, q in links:
        laplacian[np.ix_([p, q], [p, q])] += [[1, -1], [-1, 1]]
    others = np.arange(576) != 300
    resistance = np.linalg.inv(laplacian[others][:, others]).diagonal()
    np.testing.assert_allclose(ac.crlb(wiring, 0.5, mode="relative").c[others], resistance)


def test_values_missing_at_some_frequencies_are_solved_around():
    rng = np.random.default_rng(9)
    truth = Truth.draw(rng, 5)
    Y = truth.trials(ring(5), 1, 4)
    Y[0, 1, 2] = np.nan
    found = ac.estimate(ac.Wiring(5, ring(5)), ac.Measurement.from_matrix(Y, 1e-8))
    np.testing.assert_allclose(found.c, (truth.c / truth.c[0])[:, None] * np.ones(4), atol=2e-3)
    assert found.c_std[1, 2] == pytest.approx(np.sqrt(5) * found.c_std[1, 0])


def test_lines_measured_once_serve_after_the_gains_have_changed(tmp_path):
    rng, links = np.random.default_rng(10), [*ac.Wiring.chain(5).links, (0, 0)]
    h, then, now = (
        random_gains(rng, 5, spread_db=4) / 30,
        Truth.draw(rng, 5, 1),
        Truth.draw(rng, 5, 1),
    )
    jig = ac.Wiring.all_pairs(5, h=1)
    calibrated = ac.estimate(
        jig, noisy(rng, matrix(jig.links, then.alpha, then.beta), 1e-7), "full"
    )
    array = ac.load_array({"antennas": 5, "wiring": links})
    lines = ac.measure_lines(
        array.wiring, noisy(rng, matrix(links, then.alpha, then.beta, h), 1e-9), calibrated
    )
    array.with_lines(lines).save(tmp_path / "array.yml")

    later = noisy(rng, matrix(links, now.alpha, now.beta, h), 1e-9)
    found = ac.estimate(ac.load_array(tmp_path / "array.yml").wiring, later, "full")
    assert np.all(abs(found.alpha - now.alpha / now.alpha[0]) <= 3 * found.alpha_std + 1e-12)
    assert found.alpha_std.max() < 0.01
    with pytest.raises(ac.ArraycalError, match="does not hold"):
        ac.measure_lines(array.wiring, later, calibrated)
