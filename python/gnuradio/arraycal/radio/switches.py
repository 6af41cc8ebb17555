# SPDX-License-Identifier: GPL-3.0-or-later
"""The GPIO commands that move the RF switches."""

from collections import defaultdict
from typing import Any, NamedTuple

import pmt
from gnuradio.arraycal.support import pdu, tags

from arraycal.description.array import ArrayDescription

_USUAL_BANK = "FP0"
"""The GPIO bank for use with plain UHD blocks, where there is no device to ask."""


class Move(NamedTuple):
    """At `offset` samples into the sounding, each board's pins take these values."""

    offset: int
    values: dict[int, int]


def pins_by_board(array: ArrayDescription, device: int) -> dict[int, int]:
    """The mask of the switch pins on each motherboard of a device."""
    masks: dict[int, int] = defaultdict(int)
    switched = array.sounding.access == "switched"
    for switch in array.radio.switches if array.radio and switched else ():
        if switch.device == device:
            masks[switch.mboard] |= switch.mask
    return dict(masks)


def moves_of(array: ArrayDescription, device: int) -> list[Move]:
    """The moves of one sounding that change a pin. An idle switch stays where it is."""
    boards = pins_by_board(array, device)
    if array.radio is None or not boards:
        return []
    moves: list[Move] = []
    values = dict.fromkeys(boards, 0)
    for offset, peers in array.schedule.switch_times():
        for switch in array.radio.switches:
            if switch.device == device and switch.antenna in peers:
                others = values[switch.mboard] & ~switch.mask
                values[switch.mboard] = others | switch.select[peers[switch.antenna]]
        if not moves or values != moves[-1].values:
            moves.append(Move(offset, dict(values)))
    return moves


def gpio_commands(array: ArrayDescription, device: int, move: Move, start: int) -> list[Any]:
    """The values of `tx_command` tags, for a burst that starts at tick `start`."""
    assert array.radio is not None
    seconds, fraction = tags.to_time(start + move.offset, array.schedule.rate)
    # Unlike tx_time, this time is a pair. A tuple would end the sink's thread.
    time = pmt.cons(pmt.from_uint64(seconds), pmt.from_double(fraction))
    bank = array.radio.gpio_bank or _USUAL_BANK
    commands = []
    for board, mask in pins_by_board(array, device).items():
        gpio = {"bank": bank, "attr": "OUT", "value": move.values[board], "mask": mask}
        command = pdu.to_pmt({"gpio": gpio, "mboard": board})
        commands.append(pmt.dict_add(command, pmt.intern("time"), time))
    return commands
