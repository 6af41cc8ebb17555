# SPDX-License-Identifier: GPL-3.0-or-later
"""Opening radios that are still claimed, do not lock, do not keep phase or disagree with GPS."""

import numpy as np
import pytest
from gnuradio import arraycal

import arraycal as ac
from arraycal.description.devices import devices_of, ubx_keeps_phase, uhd_options
from live import described
from marks import slow
from virtual_radios import lone


@pytest.mark.parametrize(
    ("frequency", "usrp", "radio", "keeps"),
    [
        slow(868e6, {}, {}, True),
        slow(868e6, {}, {"devices": [{"args": "dboard_clock_rate=50e6"}]}, False),
        slow(2.45e9, {"daughterboard": "sbx"}, {}, True),
        slow(2.45e9, {"daughterboard": "cbx"}, {}, False),
        slow(2.45e9, {}, {"master_clock_rate": 184.32e6}, False),
        slow(2.45e9, {"timed_lock": False}, {"keeps_phase": True}, False),
    ],
)
def test_an_x310_says_truly_whether_it_keeps_phase(frequency, usrp, radio, keeps, tmp_path):
    rate = radio.get("master_clock_rate", 200e6) / 200
    array = lone("x310_pair", usrp, radio, sounding={"frequency": frequency, "sample_rate": rate})
    first, second = (arraycal.usrp_array(array, virtual=str(tmp_path)) for _ in range(2))
    assert np.allclose(first.true_gains(), second.true_gains()) == keeps
    assert first.radios[0].keeps_phase == keeps


@pytest.mark.parametrize(
    ("frequency", "clock", "asked", "keeps"),
    [(868e6, 200e6, "20000000", True), (2.45e9, 200e6, None, True), (868e6, 184.32e6, None, False)],
)
def test_a_ubx_gets_the_slow_clock_where_uhds_manual_asks_for_it(frequency, clock, asked, keeps):
    array = lone("x310_pair", None, {"master_clock_rate": clock}, sounding={"frequency": frequency})
    device = devices_of(array)[0]
    assert uhd_options(array, device).get("dboard_clock_rate") == asked
    assert ubx_keeps_phase(array, device) == keeps


def test_an_lo_that_fails_to_lock_at_a_timed_tune_is_tuned_again_with_a_warning(caplog):
    radio = arraycal.usrp_array(lone("x310_pair", {"timed_lock": False})).radios[0]
    assert all(block.get_sensor("lo_locked", k).to_bool() for block, k in radio.chains)
    assert not radio.keeps_phase
    assert "will not outlive a restart" in caplog.text


@pytest.mark.parametrize("claimed_s", [0.3, slow(2)])
def test_a_radio_is_opened_once_the_claim_of_an_ended_process_has_lapsed(claimed_s):
    array = lone("n310", {"claimed_for": claimed_s})
    assert arraycal.usrp_array(array).radios[0].source.get_samp_rate() == array.schedule.rate


@pytest.mark.slow
def test_a_radio_that_stays_claimed_is_given_up():
    with pytest.raises(ac.ArraycalError, match="No devices found"):
        arraycal.usrp_array(lone("x310_pair", {"claimed_for": 60}))


@pytest.mark.slow
def test_a_board_whose_gps_names_another_second_is_refused():
    array = described("x310_pair", {"gps_errors": [0, 1]}, radio={"time_sync": "gps"})
    with pytest.raises(ac.ArraycalError, match="board 1 of device 0 is -1 s from its GPS"):
        arraycal.usrp_array(array)


@pytest.mark.slow
def test_a_gps_receiver_is_given_time_to_find_its_position():
    array = lone("x310_pair", {"gps_fix_after": 6}, {"time_sync": "gps"})
    source = arraycal.usrp_array(array).radios[0].source
    second = source.get_mboard_sensor("gps_time", 0).to_real()
    assert source.get_time_last_pps(0).get_real_secs() == second
