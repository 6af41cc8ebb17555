# SPDX-License-Identifier: GPL-3.0-or-later
"""Giving all radios the same time, at a PPS edge."""

import time

from gnuradio import uhd
from gnuradio.arraycal.radio.device import Radio, wait_until

from arraycal.description.radio import RadioSection
from arraycal.errors import ArraycalError

_PPS_TIMEOUT_S = 1.5
_EDGE_SPREAD_S = 0.1
"""A board that sees the edge later than the first must not take that one for the next."""
_READING_ERROR_S = 0.3
"""How far the host's idea of device time may be off. A missed edge makes it a second or more."""


def set_time(section: RadioSection, radios: list[Radio]) -> None:
    """Sets device time as `section.time_sync` says, and checks that every board took it."""
    boards = [(radio, board) for radio in radios for board in radio.boards]
    first = radios[0].source
    alone = len(boards) == 1 and section.time_source == "internal" and section.time_sync == "zero"
    if alone and not (section.facts.timed_tuning or section.facts.needs_pps):
        first.set_time_now(uhd.time_spec(0.0))
        return

    def no_pps(radio: Radio, board: int) -> str:
        return (
            f"no PPS on board {board} of device {radio.device.index} from the source "
            f"{section.time_source!r}: check the PPS cable and `radio.time_source`"
        )

    def last_edge_s() -> float:
        return first.get_time_last_pps(0).get_real_secs()

    uses_gps = section.time_sync == "gps"
    gps_second = _gps_second(radios[0], 0) if uses_gps else 0
    earlier_edge_s = last_edge_s()

    # Just after an edge there is a whole second in which to reach every board.
    wait_until(lambda: last_edge_s() != earlier_edge_s, _PPS_TIMEOUT_S, no_pps(*boards[0]))
    edge_at = time.monotonic()
    next_second = {"zero": 0, "host": round(time.time()) + 1, "gps": gps_second + 2}
    second = next_second[section.time_sync]
    time.sleep(_EDGE_SPREAD_S)
    for radio in radios:
        radio.source.set_time_next_pps(uhd.time_spec(second, 0.0))

    time.sleep(max(edge_at + 1.1 - time.monotonic(), 0))
    for radio, board in boards:
        expected_s = second + time.monotonic() - edge_at - 1
        if abs(radio.source.get_time_now(board).get_real_secs() - expected_s) > _READING_ERROR_S:
            raise ArraycalError(no_pps(radio, board))

    if uses_gps:
        # An N2x0 shows the new time only at the edge after that at which it took it.
        time.sleep(max(edge_at + 2 - time.monotonic(), 0))
        for radio, board in boards:
            _check_against_gps(radio, board)


def _gps_second(radio: Radio, board: int) -> int:
    """The sensor waits for the receiver's next report, which names the edge just gone."""
    return int(radio.source.get_mboard_sensor("gps_time", board).to_real())


def _check_against_gps(radio: Radio, board: int) -> None:
    second = _gps_second(radio, board)
    error_s = round(radio.source.get_time_last_pps(board).get_real_secs()) - second
    if error_s:
        raise ArraycalError(
            f"the time of board {board} of device {radio.device.index} is {error_s:+d} s from its "
            "GPS receiver's. A receiver may give a wrong second for some minutes after it is "
            "switched on: wait, and start again"
        )
