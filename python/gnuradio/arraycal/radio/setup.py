# SPDX-License-Identifier: GPL-3.0-or-later
"""Opening USRPs and bringing them to a known state, in the one order that keeps phase."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from gnuradio import uhd
from gnuradio.arraycal.radio.switches import pins_by_board
from gnuradio.arraycal.support import tags

from arraycal.description.array import ArrayDescription
from arraycal.description.devices import Device, gain_db, radio_of
from arraycal.errors import ArraycalError

_LOCK_TIMEOUT_S = 5.0
_PPS_TIMEOUT_S = 1.5
_COMMAND_LEAD_S = 0.2
_START_GRID = 16
_RECEIVE_CHUNK_S = 0.008


@dataclass(frozen=True)
class Radio:
    """A device with its stock source and sink, which share one clock."""

    device: Device
    source: Any
    sink: Any

    @property
    def boards(self) -> range:
        return range(self.source.get_num_mboards())

    @property
    def chains(self) -> Iterator[tuple[Any, int]]:
        """Each block with each of its channels."""
        for block in (self.sink, self.source):
            yield from ((block, k) for k in range(len(self.device.antennas)))


def open_radios(array: ArrayDescription, devices: dict[Device, str]) -> list[Radio]:
    """References, rates, time, and then a timed tune. `devices` maps each to its UHD address."""
    radios = []
    for device, args in devices.items():
        with _from_uhd(f"device {device.index} ({args})"):
            radios.append(_open(array, device, args))
            _configure(array, radios[-1])
    with _from_uhd("the radios"):
        _set_time(array, radios)
        _tune(array, radios)
    return radios


def start_receivers(radios: list[Radio], rate: float) -> None:
    """Starts all at one time on the sample grid, once the flowgraph has made their streamers."""
    with _from_uhd("the radios"):
        now = radios[0].source.get_time_now()
        ticks = tags.to_ticks(now.get_full_secs(), now.get_frac_secs() + _COMMAND_LEAD_S, rate)
        command = uhd.stream_cmd_t(uhd.stream_mode_t.STREAM_MODE_START_CONTINUOUS)
        command.stream_now = False
        command.time_spec = uhd.time_spec(*tags.to_time(ticks - ticks % _START_GRID, rate))
        for radio in radios:
            radio.source.issue_stream_cmd(command)


@contextlib.contextmanager
def _from_uhd(subject: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, IndexError) as error:
        raise ArraycalError(f"UHD, for {subject}: {' '.join(str(error).split())}") from None


def _open(array: ArrayDescription, device: Device, args: str) -> Radio:
    section = radio_of(array)
    if section.master_clock_rate is not None:
        args += f",master_clock_rate={section.master_clock_rate:.0f}"
    if section.lo_sharing == "external":
        args += ",rx_lo_source=external,tx_lo_source=external"

    def streams(channels: tuple[int, ...]) -> Any:
        return uhd.stream_args(cpu_format="fc32", channels=list(channels))

    source = uhd.usrp_source(args, streams(device.rx_channels), False)
    # It returns nothing until its start time, and would then oversleep by 250 ms.
    source.set_blkd_input_timer_value(1)
    # Several packets a call: every call wakes the Python blocks behind it.
    source.set_recv_timeout(0.1, False)
    source.set_max_noutput_items(max(int(array.sounding.sample_rate * _RECEIVE_CHUNK_S), 256))
    return Radio(
        device, source, uhd.usrp_sink(args, streams(device.tx_channels), tags.BURST_LENGTH)
    )


def _configure(array: ArrayDescription, radio: Radio) -> None:
    section, rate = radio_of(array), array.sounding.sample_rate
    for board in radio.boards:
        radio.source.set_clock_source(section.clock_source, board)
        radio.source.set_time_source(section.time_source, board)
        for block in (radio.source, radio.sink) if radio.device.subdev else ():
            block.set_subdev_spec(radio.device.subdev, board)
        sensors = ["ref_locked"] * (section.clock_source != "internal")
        for sensor in sensors + ["gps_locked"] * (section.time_sync == "gps"):
            _wait(
                partial(_is_true, radio.source.get_mboard_sensor, sensor, board),
                _LOCK_TIMEOUT_S,
                f"{sensor} stays false on board {board} of device {radio.device.index}: check "
                "its 10 MHz reference or GPS antenna",
            )
    for block, k in radio.chains:
        sends, antenna = block is radio.sink, radio.device.antennas[k]
        low, high = block.get_gain_range(k).start(), block.get_gain_range(k).stop()
        wanted = gain_db(section.tx_gain_db if sends else section.rx_gain_db, antenna)
        if wanted is not None and not low <= wanted <= high:
            name = "tx_gain_db" if sends else "rx_gain_db"
            raise ArraycalError(
                f"`radio.{name}` is {wanted:g}, outside the radio's {low:g} to {high:g}"
            )
        block.set_gain(low if wanted is None else wanted, k)
        block.set_antenna(section.tx_port if sends else section.receive_port, k)
    for block in (radio.source, radio.sink):
        block.set_samp_rate(rate)
    for block in (radio.source, radio.sink):  # the second may have moved the clock under the first
        if not math.isclose(block.get_samp_rate(), rate, rel_tol=1e-9):
            raise ArraycalError(
                f"the radio cannot run at {rate:.10g} S/s: the nearest that divides its master "
                f"clock is {block.get_samp_rate():.12g}. Put that in `sounding.sample_rate`"
            )
    bank = section.gpio_bank or section.facts.gpio_bank
    for board, mask in pins_by_board(array, radio.device.index).items():
        for attribute, value in (("CTRL", 0), ("OUT", 0), ("DDR", mask)):
            radio.sink.set_gpio_attr(bank, attribute, value, mask, board)


def _set_time(array: ArrayDescription, radios: list[Radio]) -> None:
    section = radio_of(array)
    boards = [(radio, board) for radio in radios for board in radio.boards]
    first = radios[0].source
    alone = len(boards) == 1 and section.time_source == "internal" and section.time_sync == "zero"
    if alone and not section.facts.timed_tuning:
        first.set_time_now(uhd.time_spec(0.0))
        return

    def no_pps(radio: Radio, board: int) -> str:
        return (
            f"no PPS on board {board} of device {radio.device.index} from the source "
            f"{section.time_source!r}: check the PPS cable and `radio.time_source`"
        )

    # Just after an edge there is a whole second in which to reach every board.
    before = first.get_time_last_pps(0).get_real_secs()
    _wait(
        lambda: first.get_time_last_pps(0).get_real_secs() != before,
        _PPS_TIMEOUT_S,
        no_pps(*boards[0]),
    )
    edge_at, second = time.monotonic(), 0
    if section.time_sync == "host":
        second = round(time.time()) + 1
    elif section.time_sync == "gps":
        time.sleep(0.2)  # the receiver names the second some time after its edge
        second = int(first.get_mboard_sensor("gps_time", 0).to_real()) + 1
    for radio in radios:
        radio.source.set_time_next_pps(uhd.time_spec(second, 0.0))
    time.sleep(max(edge_at + 1.1 - time.monotonic(), 0))
    for radio, board in boards:
        expected_s = second + time.monotonic() - edge_at - 1
        if abs(radio.source.get_time_now(board).get_real_secs() - expected_s) > 0.3:
            raise ArraycalError(no_pps(radio, board))


def _tune(array: ArrayDescription, radios: list[Radio]) -> None:
    section, frequency = radio_of(array), array.sounding.frequency
    assert frequency is not None
    timed = section.facts.timed_tuning
    request = uhd.tune_request(frequency, section.lo_offset) if section.lo_offset else frequency
    chains = [chain for radio in radios for chain in radio.chains]
    lead_s = _COMMAND_LEAD_S + 0.01 * len(chains)
    when = radios[0].source.get_time_now() + uhd.time_spec(lead_s)
    for radio in radios if timed else ():
        radio.source.set_command_time(when, uhd.ALL_MBOARDS)
    for block, k in chains:
        block.set_center_freq(request, k)
    for radio in radios if timed else ():
        radio.source.clear_command_time(uhd.ALL_MBOARDS)
    time.sleep(lead_s * timed)
    for block, k in chains:
        if abs(block.get_center_freq(k) - frequency) > 1e3:
            raise ArraycalError(
                f"the radio cannot tune to {frequency:.10g} Hz: "
                f"it is at {block.get_center_freq(k):.10g}"
            )
        if "lo_locked" in block.get_sensor_names(k):
            locked = partial(_is_true, block.get_sensor, "lo_locked", k)
            _wait(locked, _LOCK_TIMEOUT_S, f"the LO of channel {k} of {block.name()} does not lock")


def _is_true(read: Callable[[str, int], Any], sensor: str, index: int) -> bool:
    return read(sensor, index).to_bool()


def _wait(condition: Callable[[], bool], timeout_s: float, otherwise: str) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            raise ArraycalError(otherwise)
        time.sleep(0.02)
