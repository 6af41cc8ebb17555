# SPDX-License-Identifier: GPL-3.0-or-later
"""Opening USRPs and bringing them to a known state, in the one order that keeps phase."""

import logging
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from gnuradio import uhd
from gnuradio.arraycal.radio.asking import gpio_bank_of, port_of
from gnuradio.arraycal.radio.device import COMMAND_LEAD_S, Chain, Radio, from_uhd, wait_until
from gnuradio.arraycal.radio.device_time import set_time
from gnuradio.arraycal.radio.switches import pins_by_board
from gnuradio.arraycal.support import tags

from arraycal.description.array import ArrayDescription
from arraycal.description.devices import Device, check_references, gain_db, radio_of, uhd_options
from arraycal.description.usrp_models import MODELS
from arraycal.errors import ArraycalError

_LOCK_TIMEOUT_S = 5.0
_RECEIVE_CHUNK_S = 0.008
_SOURCE_BUFFER_S, _MOST_SOURCE_BUFFER = 0.25, 1 << 21
_log = logging.getLogger("arraycal.usrp_array")


class RateRefused(ArraycalError):
    """The radio would have rounded the sample rate.

    Attributes:
        nearest: the sample rate that the radio offers instead.
    """

    def __init__(self, wanted: float, nearest: float) -> None:
        super().__init__(
            f"the radio cannot run at {wanted:.10g} S/s: the nearest that divides its master "
            f"clock is {nearest:.12g}. Put that in `sounding.sample_rate`"
        )
        self.nearest = nearest


def open_radios(array: ArrayDescription, devices: dict[Device, str]) -> list[Radio]:
    """References, rates, streamers, time, then a timed tune. `devices` maps each to its address."""
    section = radio_of(array)
    radios = []
    if section.model not in MODELS:
        _log.warning(
            "the USRP model %r is not among those known (%s). It gets cautious defaults: no timed "
            "tuning, new phases at every start, and two timed commands at a time",
            *(section.model, ", ".join(MODELS)),
        )
    for device, args in devices.items():
        with from_uhd(f"device {device.index} ({args})"):
            radios.append(_open(array, device, args))
            _configure(array, radios[-1])
            _make_streamers(radios[-1])
    with from_uhd("the radios"):
        check_references(array, section, sum(len(radio.boards) for radio in radios))
        set_time(section, radios)
        _tune(array, radios)
    return radios


def _open(array: ArrayDescription, device: Device, address: str) -> Radio:
    options = uhd_options(array, device)
    args = ",".join([address, *(f"{key}={value}" for key, value in options.items())])

    def streams(channels: tuple[int, ...]) -> Any:
        return uhd.stream_args(cpu_format="fc32", channels=list(channels))

    source = uhd.usrp_source(args, streams(device.rx_channels), False)
    # It returns nothing until its start time, and would then oversleep by 250 ms.
    source.set_blkd_input_timer_value(1)
    # Several packets a call: every call wakes the Python blocks behind it.
    source.set_recv_timeout(0.1, False)
    source.set_max_noutput_items(max(int(array.sounding.sample_rate * _RECEIVE_CHUNK_S), 256))
    # With room to write, it goes on emptying UHD's buffer while the Python blocks are held up.
    source.set_min_output_buffer(
        min(int(array.sounding.sample_rate * _SOURCE_BUFFER_S), _MOST_SOURCE_BUFFER)
    )
    # A sink keys all its channels together, and a channel that is keyed cannot listen on TX/RX.
    is_half = radio_of(array).duplex == "half"
    groups = [(k,) for k in device.tx_channels] if is_half else [device.tx_channels]
    sinks = [uhd.usrp_sink(args, streams(group), tags.BURST_LENGTH) for group in groups]
    return Radio(device, source, sinks)


def _make_streamers(radio: Radio) -> None:
    """`start` makes them and, as these blocks are set up, neither sends nor receives.

    Left to the flowgraph, an error in it would hang the program, and a B210 would set its time
    again after we have. Its sinks come first, since it cannot run three chains.
    """
    for sink in radio.sinks:
        sink.start()
    radio.source.start()


def _configure(array: ArrayDescription, radio: Radio) -> None:
    section = radio_of(array)
    rate = array.sounding.sample_rate
    for board in radio.boards:
        # Selecting even the same reference again would undo an X310's alignment of its DACs.
        if radio.source.get_clock_source(board) != section.clock_source:
            radio.source.set_clock_source(section.clock_source, board)
        if radio.source.get_time_source(board) != section.time_source:
            radio.source.set_time_source(section.time_source, board)
        for block in (radio.source, radio.sink) if radio.device.subdev else ():
            block.set_subdev_spec(radio.device.subdev, board)
        sensors = [] if section.clock_source == "internal" else ["ref_locked"]
        if section.time_sync == "gps":
            sensors.append("gps_locked")
        for sensor in sensors:
            wait_until(
                partial(_is_true, radio.source.get_mboard_sensor, sensor, board),
                _LOCK_TIMEOUT_S,
                f"{sensor} stays false on board {board} of device {radio.device.index}: check "
                "its 10 MHz reference or GPS antenna",
            )
    for chain in radio.transmitters + radio.receivers:
        _set_gain(
            chain, gain_db(section.tx_gain_db if chain.sends else section.rx_gain_db, chain.antenna)
        )
        chain.block.set_antenna(port_of(chain, section), chain.channel)
    for block in (radio.source, *radio.sinks):
        block.set_samp_rate(rate)
    for block in (radio.source, *radio.sinks):  # one may have moved the clock under another
        if not math.isclose(block.get_samp_rate(), rate, rel_tol=1e-9):
            raise RateRefused(rate, block.get_samp_rate())
    for board, mask in pins_by_board(array, radio.device.index).items():
        bank = section.gpio_bank or gpio_bank_of(radio, board)
        for attribute, value in (("CTRL", 0), ("OUT", 0), ("DDR", mask)):
            radio.sink.set_gpio_attr(bank, attribute, value, mask, board)


def _set_gain(chain: Chain, wanted_db: float | None) -> None:
    """None stands for the lowest."""
    offered = chain.block.get_gain_range(chain.channel)
    low = offered.start()
    high = offered.stop()
    if wanted_db is not None and not low <= wanted_db <= high:
        name = "tx_gain_db" if chain.sends else "rx_gain_db"
        raise ArraycalError(
            f"`radio.{name}` is {wanted_db:g}, outside the radio's {low:g} to {high:g}"
        )
    chain.block.set_gain(low if wanted_db is None else wanted_db, chain.channel)


def _tune(array: ArrayDescription, radios: list[Radio]) -> None:
    section = radio_of(array)
    frequency = array.sounding.frequency
    assert frequency is not None
    timed = section.facts.timed_tuning
    request = uhd.tune_request(frequency, section.lo_offset) if section.lo_offset else frequency
    chains = [chain for radio in radios for chain in radio.chains]
    lead_s = COMMAND_LEAD_S + 0.01 * len(chains)
    when = radios[0].source.get_time_now() + uhd.time_spec(lead_s)
    for radio in radios if timed else ():
        radio.source.set_command_time(when, uhd.ALL_MBOARDS)
    for radio in radios:
        for chain in radio.transmitters:
            result = chain.block.set_center_freq(request, chain.channel)
            radio.mixer_hz[chain.antenna] = result.actual_dsp_freq
        for chain in radio.receivers:
            chain.block.set_center_freq(request, chain.channel)
    for radio in radios if timed else ():
        radio.source.clear_command_time(uhd.ALL_MBOARDS)
    time.sleep(lead_s * timed)
    for block, k in chains:
        if abs(block.get_center_freq(k) - frequency) > 1e3:
            raise ArraycalError(
                f"the radio cannot tune to {frequency:.10g} Hz: "
                f"it is at {block.get_center_freq(k):.10g}"
            )
        # The sensor reads the internal synthesiser, and says nothing of an external LO.
        if section.lo_sharing != "external" and "lo_locked" in block.get_sensor_names(k):
            locked = partial(_is_true, block.get_sensor, "lo_locked", k)
            wait_until(
                locked, _LOCK_TIMEOUT_S, f"the LO of channel {k} of {block.name()} does not lock"
            )


def _is_true(read: Callable[[str, int], Any], sensor: str, index: int) -> bool:
    return read(sensor, index).to_bool()
