# SPDX-License-Identifier: GPL-3.0-or-later
"""What an open USRP says of itself, where the description leaves it open."""

from typing import Any

from gnuradio.arraycal.radio.device import Chain, Radio

from arraycal.description.array import ArrayDescription
from arraycal.description.devices import radio_of, transmits, ubx_keeps_phase
from arraycal.description.radio import RadioSection
from arraycal.errors import ArraycalError


def port_of(chain: Chain, section: RadioSection) -> str:
    """The RF port that a chain is to use."""
    if not chain.sends and section.rx_port:
        return section.rx_port
    is_shared = chain.sends or section.duplex == "half"
    if is_shared and "tx_port" in section.__fields_set__:
        return section.tx_port
    offered = chain.block.get_antennas(chain.channel)
    for port in offered:
        if transmits(port) if is_shared else port.upper().startswith("RX"):
            return port
    key = "tx_port" if chain.sends else "rx_port"
    raise ArraycalError(
        f"the radio of antenna {chain.antenna} has the ports {', '.join(offered)}: name the one "
        f"to use in `radio.{key}`"
    )


def gpio_bank_of(radio: Radio, board: int) -> str:
    """The first on the front panel. The others belong to the daughterboards."""
    offered = radio.sink.get_gpio_banks(board)
    for bank in offered:
        if bank.startswith(("FP", "GPIO")):
            return bank
    raise ArraycalError(
        f"device {radio.device.index} has the GPIO banks {', '.join(offered)}: name the one that "
        "drives the switches in `radio.gpio_bank`"
    )


def board_of_each_antenna(radio: Radio) -> list[int]:
    """Its motherboard within the device."""
    counts = [len(radio.source.get_subdev_spec(board).split()) for board in radio.boards]
    board_of_channel = [board for board, count in enumerate(counts) for _ in range(count)]
    return [board_of_channel[channel] for channel in radio.device.rx_channels]


def keeps_phase(array: ArrayDescription, radio: Radio) -> bool:
    """Whether a timed tune gives its LOs the same phases at every start."""
    section = radio_of(array)
    if section.keeps_phase is not None:
        return section.keeps_phase
    if not section.facts.has_daughterboards:
        return section.facts.keeps_phase

    def repeats(chain: Chain) -> bool:
        info = dict(chain.block.get_usrp_info(chain.channel))
        name = info["tx_subdev_name" if chain.sends else "rx_subdev_name"]
        if name.startswith("UBX"):
            return ubx_keeps_phase(array, radio.device)
        return name.startswith("SBX") and "CBX" not in name  # an unknown one is "SBX/CBX"

    return all(map(repeats, radio.transmitters + radio.receivers))


def identity_of(radio: Radio) -> dict[str, Any]:
    """For a report."""
    source = radio.source
    return {
        "channels": [dict(source.get_usrp_info(chain.channel)) for chain in radio.receivers],
        "master_clock_hz": [source.get_clock_rate(board) for board in radio.boards],
        "clock_source": [source.get_clock_source(board) for board in radio.boards],
        "time_source": [source.get_time_source(board) for board in radio.boards],
    }
