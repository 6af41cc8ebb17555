# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import arraycal as ac
from arraycal.sounding.access import assign_slots
from arraycal.sounding.schedule import tone_phasors
from synthetic import random_looped, random_tree

ACCESS = ("sequential", "parallel", "switched", "coded")
SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(2, 40))
def test_slot_counts_on_any_tree(seed, M):
    rng = np.random.default_rng(seed)
    wiring = ac.Wiring(M, random_tree(rng, M), int(rng.integers(M)))
    D = np.bincount(wiring.ends.ravel()).max()
    assert [assign_slots(wiring, access)[-1].slot + 1 for access in ACCESS] == [M, D + 1, 2 * D, 2]


@given(SEEDS, st.integers(2, 14), st.integers(0, 20), st.sampled_from(ACCESS))
def test_every_direction_is_covered_once_and_no_one_is_disturbed(seed, M, extra, access):
    wiring = ac.Wiring(M, [*random_looped(np.random.default_rng(seed), M, extra), (1, 1)])
    sends = assign_slots(wiring, access)
    assert sorted([rx, s.tx] for s in sends for rx in s.receivers) == wiring.directed.tolist()
    for slot in range(sends[-1].slot + 1):
        together = [s for s in sends if s.slot == slot]
        heard = [rx for s in together for rx in s.receivers if rx != s.tx]
        assert together
        assert not {s.tx for s in together} & set(heard)
        assert access == "coded" or len(heard) == len(set(heard))
        assert access != "switched" or len(together) == len({s.tx for s in together})


@pytest.mark.parametrize("access", ACCESS)
def test_the_samples_have_a_lead_in_guards_a_low_crest_and_no_dc(access):
    schedule = ac.load_array(
        {"antennas": 5, "wiring": "chain", "sounding": {"access": access}}
    ).schedule
    samples = schedule.samples()
    assert not samples[:, :1000].any()
    assert not samples[:, -512:].any()
    for send in schedule.sends:
        start = schedule.window_start(send.slot)
        power = abs(window := samples[send.tx, start : start + schedule.window]) ** 2
        assert 10 * np.log10(power.max() / power.mean()) < 3
        assert power.mean() == pytest.approx(0.4**2, rel=1e-4)
        assert abs(window.mean()) < 1e-6
        assert not samples[:, start - 96 : start - 32].any()


def test_coded_sequences_are_orthogonal_even_when_skewed():
    schedule = ac.load_array(
        {"antennas": 6, "wiring": "star", "sounding": {"access": "coded"}}
    ).schedule
    start = schedule.window_start(1)
    windows = np.array(
        [schedule.samples()[m, start + m : start + m + schedule.window] for m in range(1, 6)]
    )
    np.testing.assert_allclose(
        windows @ windows.conj().T / schedule.window, 0.16 * np.eye(5), atol=1e-6
    )


@pytest.mark.parametrize("period", [128, 1024])
def test_every_sequence_stays_low_between_its_samples(period):
    half = period * 7 // 16
    for number in range(200):
        power = abs(np.fft.ifft(tone_phasors(number, period, half), 8 * period)) ** 2
        assert 10 * np.log10(power.max() / power.mean()) < 3.2
