# SPDX-License-Identifier: GPL-3.0-or-later
"""Faults are given their true cause, and healthy racks none."""

import numpy as np
import pytest
from benchmarks import faults

import arraycal as ac
from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.capture.events import Sounding
from arraycal.simulation.channel import Channel
from arraycal.simulation.stream import ChannelStream
from flawed import error_in_bars, rack, sounded
from marks import slow
from synthetic import Chains, Truth, kinds, matrix, noisy


def replayed(array, spoil, count=5, seed=0):
    """The calibrator after a capture that `spoil` has changed."""
    sent = np.tile(array.schedule.samples(), count)
    heard = spoil(ChannelStream(Channel.draw(array, seed=seed))(sent))
    demultiplexer, calibrator = Demultiplexer(array), ac.Calibrator(array)
    for event in demultiplexer.feed(heard) + demultiplexer.finish():
        if isinstance(event, Sounding):
            calibrator.update(event.measurement, event.start, event.findings)
        else:
            calibrator.reject(getattr(event, "finding", event))
    return calibrator


@pytest.mark.parametrize("wiring", ["star", slow([[0, 2], [0, 3], [1, 2]])])
@pytest.mark.parametrize("hertz", [10, slow(100), -1000, slow(10_000)])
def test_a_board_on_another_clock_is_named_with_the_hertz(wiring, hertz):
    array = rack(wiring, board_offsets=[0, hertz])
    status = replayed(array, lambda heard: heard, 14).status
    (finding,) = (
        finding
        for finding in status.findings
        if finding.is_fault and finding.kind != "uncalibrated"
    )
    assert (finding.kind, finding.antennas) == ("frequency_offset", (2, 3))
    said = float(finding.message.split(" Hz")[0].split()[-1].replace(",", ""))
    assert said == pytest.approx(hertz, rel=0.05)


def test_streams_that_start_far_apart_are_not_a_dead_receiver():
    def late(heard):
        heard[3] = np.roll(heard[3], 5000)
        return heard

    status = replayed(rack("star"), late).status
    finding = status.findings[0]
    assert (finding.kind, finding.antennas) == ("misaligned", (3,))
    assert "5000 samples" in finding.message
    assert not {"weak_rx", "weak_tx", "broken_link"} & {f.kind for f in status.findings}


@pytest.mark.parametrize("wiring", ["star", "chain", "all_pairs"])
def test_swapped_receive_cables_are_named_and_muted(wiring):
    calibrator = replayed(rack(wiring), lambda heard: heard[[0, 1, 3, 2]])
    assert ("swapped_cables", (2, 3)) in kinds(calibrator.status)
    assert calibrator.calibration is None or not calibrator.calibration.valid[2:].any()
    assert not {"broken_link", "unexpected_link"} & {f.kind for f in calibrator.status.findings}


@pytest.mark.parametrize(
    ("wiring", "simulation"),
    [
        ("star", {"isolation_db": 20, "leakage_db": 0}),
        ("all_pairs", {"preset": "air", "leakage_db": 0, "scatterer_db": 12}),
    ],
)
def test_a_splitter_and_a_moving_room_are_healthy(wiring, simulation):
    calibrator, c = sounded(rack(wiring, **simulation), 10)
    assert calibrator.status.state == "locked"
    assert error_in_bars(calibrator, c) < 3


@pytest.mark.parametrize("wiring", [ac.Wiring.star(8), ac.Wiring.all_pairs(5), ac.Wiring.chain(6)])
def test_lines_twelve_db_apart_are_healthy(wiring):
    rng, h = np.random.default_rng(70), np.where(np.arange(len(wiring.links)) == 2, 0.25, 1)
    Y = matrix(wiring.links, *vars(Truth.draw(rng, wiring.antennas, 0.3)).values(), h)
    assert not ac.estimate(wiring, noisy(rng, Y, 1e-4)).findings


def test_coupling_that_falls_with_distance_is_healthy():
    rng, wiring = np.random.default_rng(71), ac.Wiring.all_pairs(6)
    h = 10 ** (-np.ptp(wiring.ends, axis=1) / 2)
    found = ac.estimate(wiring, noisy(rng, matrix(wiring.links, np.ones(6), 1, h), 1e-8))
    assert found.valid.all()
    assert not found.faults


def test_a_dead_transmitter_is_muted_at_fifteen_db():
    rng, wiring = np.random.default_rng(72), ac.Wiring.all_pairs(6)
    Y = matrix(wiring.links, np.arange(6) != 4, 1)
    for _ in range(40):
        found = ac.estimate(wiring, noisy(rng, Y, 10**-1.5))
        assert found.valid.tolist() == [m != 4 for m in range(6)]


def test_a_link_thirty_db_down_on_a_star_of_four_is_named():
    wiring = ac.Wiring.star(4)
    Y = matrix(wiring.links, np.ones(4), 1, [1, 10**-1.5, 1])
    found = ac.estimate(wiring, noisy(np.random.default_rng(73), Y, 1e-6))
    assert ("broken_link", (0, 2)) in kinds(found)


def test_one_uneven_link_costs_that_link_and_not_the_sounding():
    array = rack("all_pairs", preset="ideal")
    schedule = array.schedule
    slot = next(each.slot for each in schedule.transmissions if each.tx == 1)

    def halved_once(heard):
        first = schedule.period * 3 + schedule.window_start(slot) + 100 - schedule.prefix
        heard[2, first : first + schedule.window + 2 * schedule.prefix] *= 0.5j
        return heard

    calibrator = replayed(array, halved_once, 4)
    whole = replayed(array, lambda heard: heard, 4)
    assert calibrator.status.state == "locked"
    np.testing.assert_allclose(calibrator.calibration.c, whole.calibration.c, rtol=3e-3)


@pytest.mark.parametrize("missing", [0, np.nan])
def test_one_empty_bin_costs_that_bin_and_not_the_antenna(missing):
    rng, cycles = np.random.default_rng(74), np.linspace(-0.4, 0.4, 32)
    chains, wiring = Chains(rng, 4, 0.02, 3), ac.Wiring.star(4)
    Y = noisy(rng, matrix(wiring.links, *chains.at(cycles)), 1e-4).to_matrix()
    Y[2, 0, 9] = missing
    found = ac.estimate(wiring, ac.Measurement.from_matrix(Y, 1e-4, cycles * 1e6))
    assert found.valid.all()
    assert abs(found.c - chains.c(cycles)).max() < 0.05


@pytest.mark.parametrize("name", faults.SCENARIOS)
def test_single_faults_are_named(name):
    named, blamed = faults.rates(faults.SCENARIOS[name], 200, seed=75)
    assert named.mean() > 0.92  # 95%, less two standard deviations of so few trials
    assert blamed <= 0.02


def test_faults_put_into_the_x310_data_are_named(data):
    named, blamed = faults.rates(faults.x310(data), 60, seed=76)
    assert named.mean() > 0.95
    assert blamed == 0
