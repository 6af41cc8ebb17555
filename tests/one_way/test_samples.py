# SPDX-License-Identifier: GPL-3.0-or-later
"""`estimate_receivers`, on sources that it is told nothing about."""

import numpy as np
import pytest

import arraycal as ac
from splitter import kinds, received
from synthetic import gaussian

N = 65536


def assert_right(found, beta, delay=None, most_deg=0.5, most_samples=0.02):
    assert found.valid.all() and not found.faults
    assert abs(np.angle(found.beta / beta, deg=True)).max() < most_deg
    assert found.gains["beta"].distance(beta[:, None]).max() < 20
    if delay is not None:
        assert abs(found.delay_s("beta") - delay).max() < most_samples


@pytest.mark.slow
def test_five_receivers_at_ten_db_are_at_the_bound_with_honest_bars():
    covered, ratios = [], []
    for seed in range(200):
        x, beta, delay = received(seed)
        assert_right(found := ac.estimate_receivers(x), beta, delay)
        snr = abs(beta) ** 2 * np.mean(abs(x[0]) ** 2 - 0.001) / 0.001
        bound = (1 / snr + 1 / snr[0]) * (1 + 1 / snr.sum()) / N
        covered += list(found.covers(beta, "beta")[1:])
        ratios += list((abs(np.log(found.beta / beta)) ** 2 / bound)[1:])
    print(f"coverage {np.mean(covered):.3f}, MSE / CRLB {np.mean(ratios):.3f}")
    assert 0.93 <= np.mean(covered) <= 0.97
    assert np.mean(ratios) < 1.2


@pytest.mark.parametrize(
    "source",
    [
        {"kind": "qpsk"},
        {"band": 0.4, "centre": 0.1},
        {"snr_db": 200},
        {"M": 3, "snr_db": 3},
        {"M": 2},
    ],
)
@pytest.mark.parametrize("spur", [0, 0.02, 0.3])
def test_dc_offsets_a_spur_and_unequal_noise_do_not_bias_it(source, spur):
    x, beta, delay = received(1, **source)
    rng, M = np.random.default_rng(2), len(x)
    x = x + 0.2 * gaussian(rng, M, 1) + gaussian(rng, M, N) * np.linspace(0, 0.06, M)[:, None]
    x = x + spur * np.exp(2j * np.pi * (rng.random((M, 1)) + 0.1234 * np.arange(N)))
    found = ac.estimate_receivers(x)
    assert_right(found, beta, delay, most_deg=0.7)
    assert ("spur" in kinds(found)) == (spur > 0)


@pytest.mark.parametrize(("snr_db", "M"), [(10, 2), (10, 4), (-10, 4), (200, 4)])
def test_a_tone_gives_its_phases_and_says_that_it_has_no_delay(snr_db, M):
    x, beta, _ = received(3, M, kind="tone", centre=0.11, snr_db=snr_db)
    spur = 0.02 * np.exp(2j * np.pi * (np.arange(M)[:, None] / 3 - 0.3 * np.arange(N)))
    found = ac.estimate_receivers(x + 0.3 + spur, sample_rate=1e6)
    assert_right(found, beta, most_deg=3 if snr_db < 0 else 0.5)
    assert "+110000 Hz" in next(f.message for f in found.findings if f.kind == "no_delay")
    with pytest.raises(ac.ArraycalError, match="a tone gives none"):
        found.delay_s("beta")


@pytest.mark.parametrize("spur", [0, 0.1])
def test_delays_of_over_a_hundred_thousand_samples_are_found(spur):
    x, beta, delay = received(4, 3, 200_000, spread=130_000)
    x = x + spur * np.exp(2j * np.pi * (np.arange(3)[:, None] / 5 + 0.2 * np.arange(200_000)))
    found = ac.estimate_receivers(x, sample_rate=2e6)
    assert_right(found, beta)
    np.testing.assert_allclose(found.delay_s("beta") * 2e6, delay, atol=0.02)


def test_filters_undo_the_delays_and_the_response_and_survive_saving(tmp_path):
    x, _, _ = received(5, 3, snr_db=35, spread=9)
    x[1] = np.convolve(x[1], [1, 0, 0.2j], "full")[:N]
    ac.estimate_receivers(x, 1e6, bins=64).save(tmp_path / "cal.json")
    found = ac.load_calibration(tmp_path / "cal.json")
    corrected = np.array(
        [np.convolve(*each, "valid") for each in zip(x, found.fir(64, "rx"), strict=True)]
    )
    spectra = np.fft.fft(corrected)[:, abs(np.fft.fftfreq(corrected.shape[1])) < 0.4]
    assert (
        np.linalg.norm(spectra[1:] - spectra[0], axis=1) < 0.04 * np.linalg.norm(spectra[0])
    ).all()
    assert ac.estimate_receivers(x).phase_std_deg("beta")[1] > 5  # one value cannot serve that


def spoiled(fault):
    x, beta, _ = received(6, snr_db=20)
    rng, time = np.random.default_rng(7), np.arange(N)
    noise = 0.01 * gaussian(rng, *x.shape)
    match fault:
        case "dead":
            x[2] = noise[2]
        case "zero reference":
            x[0] = 0
        case "weak":
            x[3] = 0.05 * x[3] + noise[3]
        case "clipping":
            x[1] = x[1].view(np.float32).clip(-0.15, 0.15).view(np.complex64)
        case "nan":
            x[4, 99] = np.nan
        case "absent":
            x = noise + 0.1 * gaussian(rng, 5, 1)
        case "two sources":
            x = x + 0.5 * received(8, spread=0)[0]
        case "two tones":
            x = sum(received(seed, kind="tone", centre=seed / 50)[0] for seed in (9, 10))
        case "lost sample":
            x[2, 30000:-3] = x[2, 30003:]
        case "quarter turn":
            x[2, 30000:] *= 1j
        case hertz:
            x[3:] *= np.exp(-2j * np.pi * hertz / 1e6 * time)
    return ac.estimate_receivers(x, 1e6), beta


@pytest.mark.parametrize(
    ("fault", "kind", "antennas"),
    [
        ("dead", "weak_rx", (2,)),
        ("zero reference", "weak_rx", (0,)),
        ("weak", "weak_rx", (3,)),
        ("clipping", "clipping", (1,)),
        ("nan", "not_finite", (4,)),
        ("absent", "no_source", ()),
        ("two sources", "two_sources", ()),
        ("two tones", "two_sources", ()),
        ("lost sample", "disturbed", (2,)),
        ("quarter turn", "disturbed", (2,)),
        *((hertz, "frequency_offset", (3, 4)) for hertz in (2, 20, 300, 25000)),
    ],
)
def test_each_fault_is_named_and_the_rest_stay_right(fault, kind, antennas):
    found, beta = spoiled(fault)
    assert [(each.kind, each.antennas) for each in found.faults] == [(kind, antennas)]
    assert np.flatnonzero(~found.valid).tolist() == list(antennas or range(5))
    assert abs(found.beta / beta * beta[found.reference] - 1)[found.valid].max(initial=0) < 0.01
    if kind == "frequency_offset":
        said = float(found.faults[0].message.split(" are ")[1].split()[0])
        assert said == pytest.approx(fault, abs=1 + fault / 100)


def test_a_tone_shows_another_clock_too():
    x, _, _ = received(11, 4, kind="tone", centre=0.1)
    x[2] *= np.exp(-2j * np.pi * 0.02 * np.arange(N))
    assert kinds(ac.estimate_receivers(x))["frequency_offset"] == (2,)


@pytest.mark.parametrize("scale", [1e-15, 3e4])
def test_the_unit_of_the_samples_does_not_matter(scale):
    x, beta, delay = received(12)
    assert_right(ac.estimate_receivers(x.astype(complex) * scale), beta, delay)


@pytest.mark.parametrize(
    "samples",
    [
        np.ones((2, 999)),
        np.ones((999, 2), complex),
        np.ones((1, 999), complex),
        np.ones((2, 9), complex),
    ],
)
def test_what_cannot_work_is_refused(samples):
    with pytest.raises(ac.ArraycalError, match=r"must be"):
        ac.estimate_receivers(samples)


TIME = np.arange(N + 200)
LINE_SPECTRA = {
    "fm by a tone": np.exp(2j * np.pi * np.cumsum(0.1 + 0.02 * np.sin(TIME / 140))),
    "two tones": np.exp(0.6j * TIME) + np.exp(-1.4j * TIME),
    "three tones": np.exp(0.6j * TIME) + 0.9 * np.exp(-1.4j * TIME) + 0.8 * np.exp(1.7j * TIME),
}


@pytest.mark.parametrize(
    ("name", "late"),
    [*((name, 0) for name in LINE_SPECTRA), ("fm by a tone", 150), ("three tones", 2)],
)
def test_several_lines_of_one_source_are_not_two_sources(name, late):
    source, beta = LINE_SPECTRA[name], np.exp(1j * np.arange(4))
    heard = np.array([source[200 - lag :][:N] for lag in (0, 0, late, 0)])
    found = ac.estimate_receivers(
        beta[:, None] * heard + 0.1 * gaussian(np.random.default_rng(5), 4, N)
    )
    assert found.valid.all() and not found.faults
    if found.delays:
        np.testing.assert_allclose(found.delay_s("beta"), [0, 0, late, 0], atol=0.02)
    else:  # they hold at the strongest tone
        beta[2] *= np.exp(-0.6j * late)
    np.testing.assert_allclose(found.beta, beta, atol=0.01)


@pytest.mark.parametrize("frequencies", [(0.6, -1.4), (0.6, -1.4, 1.7)])
def test_tones_from_different_directions_are_two_sources(frequencies):
    rng = np.random.default_rng(6)
    beta = np.exp(2j * np.pi * rng.random((4, len(frequencies))))
    x = beta @ np.exp(1j * np.outer(frequencies, TIME[:N])) + 0.1 * gaussian(rng, 4, N)
    assert list(kinds(ac.estimate_receivers(x))) == ["two_sources"]


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_signal_in_streams_far_apart_blames_no_receiver(seed):
    x, beta, delay = received(seed, snr_db=20, spread=3000, band=0.004, centre=0.2)
    found = ac.estimate_receivers(x)
    assert found.valid.all() and not found.faults
    at_source = beta * np.exp(-2j * np.pi * 0.2 * delay)
    np.testing.assert_allclose(found.weights("rx", [0.2])[:, 0] * at_source, 1, atol=0.05)


def test_a_source_under_the_noise_is_preferred_to_a_spur_of_its_power():
    x, beta, _ = received(0, snr_db=-12, spread=30000)
    x = x + 0.1 * np.exp(1j * (np.arange(5)[:, None] + 0.7 * np.arange(N)))
    found = ac.estimate_receivers(x)
    assert list(kinds(found)) == ["spur"]
    assert (abs(found.beta - beta)[1:] < 3 * found.beta_std[1:]).all()
