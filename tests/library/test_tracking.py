# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest

import arraycal as ac
from synthetic import Chains, Truth, gaussian, kinds, matrix, noisy, ring

M, NOISE = 120, 1e-4
SIGMA = np.sqrt(NOISE)
"""Of the phase of c on a star, in one sounding."""
ALL_PAIRS = ac.Wiring(8, ring(8, (1, 2, 3, 4)))


def follow(phases, seed=24):
    """For each row of `phases`, shape (soundings, M): the error, the coverage and the status."""
    rng, calibrator = np.random.default_rng(seed), ac.Calibrator({"antennas": M, "wiring": "star"})
    truth, links, steps = Truth.draw(rng, M), ac.Wiring.star(M).links, []
    for phase in phases:
        beta = truth.beta * np.exp(1j * phase)
        found = calibrator.update(noisy(rng, matrix(links, truth.alpha, beta), NOISE))
        c = beta / truth.alpha / (beta / truth.alpha)[0]
        steps.append((np.log(found.c / c)[1:], found.covers(c)[1:], calibrator.status))
    error, covered, status = zip(*steps, strict=True)
    return np.array(error), np.array(covered), status


def test_on_a_steady_array_the_error_falls_as_averaging_predicts():
    runs = [follow(np.zeros((64, M)), seed) for seed in range(3)]
    for count in (4, 16, 64):
        mse = np.mean([abs(error[count - 1]) ** 2 for error, _, _ in runs])
        print(count, mse * count / (2 * NOISE))
        assert mse * count / (2 * NOISE) == pytest.approx(1, abs=0.25)
    assert all(
        covered.mean() > 0.93 and {s.state for s in status} == {"locked"}
        for _, covered, status in runs
    )


@pytest.mark.parametrize("rate", [0.03 * SIGMA, 0.3 * SIGMA, 3 * SIGMA, 0.4])
def test_a_ramp_is_followed_through_the_wrap(rate):
    error, covered, status = follow(np.outer(np.arange(80), rate * np.linspace(0, 1, M)))
    print(covered.mean(), covered.mean(axis=1).min(), error.imag[20:].std() / SIGMA)
    assert np.sqrt(np.mean(error.imag[20:] ** 2)) < 0.6 * SIGMA
    assert covered.mean() > 0.93
    assert {s.state for s in status} == {"locked"}


@pytest.mark.parametrize("step", [0.3, 3, 25])
def test_a_random_walk_is_followed_with_honest_bars(step):
    walk = np.cumsum(step * SIGMA * np.random.default_rng(25).standard_normal((60, M)), axis=0)
    error, covered, _ = follow(walk * (np.arange(M) > 0))
    print(covered.mean())
    assert covered.mean() > 0.92
    assert np.sqrt(np.mean(error.imag**2)) < 1.2 * SIGMA


def test_a_jump_is_flagged_and_recovered_within_two_soundings():
    phases = np.zeros((30, M))
    phases[20:, 7] = np.pi / 2
    error, covered, status = follow(phases)
    assert kinds(status[20]) == {("jump", (7,))}
    assert [s.state for s in status[19:22]] == ["locked", "degraded", "locked"]
    assert covered[20, 6]
    assert abs(error[21:, 6]).max() < 4 * SIGMA


def test_a_glitch_leaves_the_coefficient_alone():
    phases = np.zeros((24, M))
    phases[20, 7] = 1.0
    error, _, status = follow(phases)
    assert abs(error[20, 6] + 1j) < SIGMA
    assert abs(error[21:, 6]).max() < SIGMA
    assert status[21].state == "locked"


class Ring:
    def __init__(self, **tracking):
        self.rng, links = np.random.default_rng(26), ring(8, (1, 2))
        self.Y = matrix(links, *vars(Truth.draw(self.rng, 8)).values())
        self.calibrator = ac.Calibrator({"antennas": 8, "wiring": links, "tracking": tracking})

    def sound(self, Y=None):
        self.latest = self.calibrator.update(noisy(self.rng, self.Y if Y is None else Y, 1e-3))
        return self.calibrator.status.state


def test_a_bad_sounding_never_replaces_good_coefficients():
    array = Ring()
    assert array.sound(array.Y * 0) == "acquiring"
    assert array.sound() == "locked"
    good = array.latest
    bad = [array.Y * gaussian(array.rng, 8, 8), array.Y * 0, array.Y * gaussian(array.rng, 8, 8)]
    assert [array.sound(Y) for Y in bad] == ["degraded", "degraded", "lost"]
    assert array.latest is None
    assert array.calibrator.calibration is good
    assert array.sound() == "locked"


def test_an_antenna_is_given_up_on_the_second_sounding_and_comes_back():
    array = Ring()
    dead = array.Y * (np.arange(8) != 3)
    assert [array.sound(), array.sound(dead)] == ["locked", "degraded"]
    assert array.latest is None
    assert array.sound(dead) == "degraded"
    assert array.latest.valid.tolist() == [m != 3 for m in range(8)]
    assert array.sound() == "locked"
    assert array.latest.valid.all()


def test_it_acquires_until_the_users_tolerance_is_met():
    array = Ring(tolerance_deg=1.2)
    states = [array.sound() for _ in range(30)]
    assert (states[0], states[-1]) == ("acquiring", "locked")
    assert array.calibrator.status.error_deg <= 1.2


@pytest.mark.parametrize(("wiring", "beyond"), [("chain", (2, 3)), (ring(4), ())])
def test_averaging_does_not_lock_through_a_link_that_is_mostly_noise(wiring, beyond):
    array = ac.load_array({"antennas": 4, "wiring": wiring, "tracking": {"tolerance_db": 3}})
    rng, calibrator = np.random.default_rng(27), ac.Calibrator(array)
    Y, noise_var = matrix(array.wiring.links, np.ones((4, 64)), 1), np.full((4, 4), 1e-3)
    noise_var[1, 2] = noise_var[2, 1] = 0.5
    for _ in range(100):
        calibrator.update(noisy(rng, Y, noise_var, freq_hz=np.linspace(-4e5, 4e5, 64)))
    assert kinds(calibrator.status) == ({("low_snr", beyond)} if beyond else set())
    assert calibrator.status.state == ("acquiring" if beyond else "locked")


def test_empty_guard_bins_are_as_good_as_left_out():
    rng, cycles = np.random.default_rng(48), np.linspace(-0.48, 0.48, 65)
    heard, chains = (abs(cycles) < 0.4) & (cycles != cycles[32]), Chains(rng, 6, 0.05, 4)
    Y = matrix(ac.Wiring.star(6).links, *chains.at(cycles))
    padded, bare = (ac.Calibrator({"antennas": 6, "wiring": "star"}) for _ in range(2))
    for _ in range(12):
        y = Y + np.sqrt(1e-3) * gaussian(rng, *Y.shape)
        found = padded.update(ac.Measurement.from_matrix(y * heard, 1e-3, freq_hz=cycles * 1e6))
        expected = bare.update(
            ac.Measurement.from_matrix(y[..., heard], 1e-3, freq_hz=cycles[heard] * 1e6)
        )
        np.testing.assert_allclose(found.c[:, heard], expected.c, rtol=1e-9)
        np.testing.assert_allclose(found.c_std[:, heard], expected.c_std, rtol=1e-6)
    assert np.sqrt(np.mean(abs(found.c - chains.c(cycles))[1:, heard] ** 2)) < 0.012
    assert np.isinf(found.c_std[:, ~heard]).all()
    assert padded.status.state == "locked"


@pytest.mark.parametrize("change", ["frequencies", "empty bins"])
def test_soundings_at_other_frequencies_are_not_averaged_in(change):
    rng, calibrator = np.random.default_rng(49), ac.Calibrator({"antennas": 4, "wiring": "star"})
    chains, bins = Chains(rng, 4, 0.05, 4), np.arange(16)
    for k in [0] * 5 + [1]:
        cycles = (bins - 8 + k * (change == "frequencies")) / 400
        heard = (bins % 2 == k) | (change == "frequencies")
        y = matrix(ac.Wiring.star(4).links, *chains.at(cycles)) * heard
        axis = cycles * 1e6 if change == "frequencies" else None
        found = calibrator.update(ac.Measurement.from_matrix(y, 1e-6, freq_hz=axis))
    np.testing.assert_allclose(found.c[:, heard], chains.c(cycles)[:, heard], atol=1e-3)
    assert not found.findings


def test_an_antenna_too_uncertain_to_help_a_beam_is_muted_until_it_steadies():
    rng, wiring = np.random.default_rng(18), ac.Wiring.star(3)
    calibrator = ac.Calibrator(ac.load_array(wiring).replace(sounding={"period": 0.1}))

    def after(phases):
        for phase in phases:
            Y = matrix(wiring.links, np.ones(3), np.exp([0, 0, 1j * phase]))
            calibration = calibrator.update(noisy(rng, Y, 1e-4))
        return calibration

    wandering = after(np.cumsum(rng.normal(0, 1.5, 30)))
    assert wandering.valid.tolist() == [True, True, False]
    assert wandering.weights()[2] == 0
    assert [each.antennas for each in wandering.faults if each.kind == "uncalibrated"] == [(2,)]
    assert after(np.zeros(40)).valid.all()
    assert calibrator.status.state == "locked"


def _wandering(is_new, stated, seed):
    """30 soundings of all pairs of 8, each direction turned by 0.1 rad rms; and the true c."""
    rng = np.random.default_rng(seed)
    truth, turns = Truth.draw(rng, 8), 0.1 * rng.standard_normal((30 if is_new else 1, 8, 8))
    Y = matrix(ALL_PAIRS.links, truth.alpha, truth.beta) * np.exp(1j * turns)
    return [noisy(rng, each, 1e-4, stated) for each in np.broadcast_to(Y, (30, 8, 8))], truth.c


def _tracked(soundings):
    calibrator = ac.Calibrator(ALL_PAIRS)
    return [calibrator.update(each) for each in soundings][-1]


@pytest.mark.parametrize("stated", [True, False])
def test_wander_that_is_new_at_each_sounding_averages(stated):
    errors, plain, covered = [], [], []
    for soundings, c in (_wandering(True, stated, seed) for seed in range(4)):
        found = _tracked(soundings)
        errors.append(np.log(found.c / (c / c[0])))
        covered.append(found.covers(c / c[0])[1:])
        assert "measure the lines" not in repr(found)
        # On all pairs, least squares is the mean of log(y[p, q] / y[q, p]) over q.
        Y = np.nan_to_num([each.to_matrix() for each in soundings]) / c[:, None]
        Y[:, range(8), range(8)] = 1
        log_c = np.log(Y / Y.swapaxes(1, 2)).mean(axis=(0, 2))
        plain.append(log_c - log_c[0])
    print(np.linalg.norm(errors) / np.linalg.norm(plain), np.mean(covered))
    assert np.linalg.norm(errors) < 1.5 * np.linalg.norm(plain)
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize("stated", [True, False])
def test_wander_that_stays_is_not_averaged_away(stated):
    covered = []
    for soundings, c in (_wandering(False, stated, seed) for seed in range(4)):
        found = _tracked(soundings)
        covered.append(found.covers(c / c[0])[1:])
        assert "waiting will not help" in repr(found)
    print(np.mean(covered))
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize("at", [(1,), (2,), (3,), (20,), (20, 24)])
def test_a_retune_that_nobody_announced_is_a_jump_and_not_drift(at):
    rng, wiring = np.random.default_rng(19), ac.Wiring.star(8)
    calibrator = ac.Calibrator(ac.load_array(wiring).replace(sounding={"period": 0.1}))
    truth, seen = Truth.draw(rng, 8), []
    for k in range(max(at) + 10):
        truth = Truth.draw(rng, 8) if k in at else truth
        calibrator.update(noisy(rng, matrix(wiring.links, truth.alpha, truth.beta), 1e-4))
        seen.append({finding.kind for finding in calibrator.status.findings})
    assert "drift" not in set().union(*seen), seen
    assert all("jump" in seen[k] for k in at)
    assert calibrator.status.state == "locked"
    np.testing.assert_allclose(calibrator.calibration.c, truth.c / truth.c[0], atol=0.04)


def test_one_noisy_sounding_is_not_taken_for_noise_that_repeats():
    rng, calibrator = np.random.default_rng(0), ac.Calibrator({"antennas": 4, "wiring": "star"})
    Y = matrix(ac.Wiring.star(4).links, np.ones(4), np.ones(4))
    for stated in [1e-5] * 60 + [2e-2]:
        heard = Y + 1e-4 * gaussian(rng, 4, 4)  # the steps are far under the stated noise
        calibrator.update(ac.Measurement.from_matrix(heard, stated))
    assert calibrator.status.state == "locked"
    assert calibrator.status.error_deg < 1
