# SPDX-License-Identifier: GPL-3.0-or-later
"""Payload on two virtual B210s in real time: the frames it loses, and how soon it can answer."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from gnuradio import blocks, gr

from benchmarks.measuring import Result
from benchmarks.on_air import SPAN, SUM, TURN, USER, OnAir, tdd

_TURNAROUNDS = [(250e3, 0.03, 0.05), (250e3, 0.045, 0.07), (1e6, 0.03, 0.05), (1e6, 0.045, 0.07)]
"""The sample rate, `radio.latency`, and the seconds from the pilot to the downlink."""
_NEAR = np.cos(np.radians(10))


def _run(air: OnAir, seconds: float) -> None:
    air.graph.start()
    time.sleep(seconds)
    air.graph.stop()
    air.graph.wait()


def lost_frames(seconds: float = 300) -> Iterator[Result]:
    air = OnAir(tdd(1e6, 0.1))
    _run(air, seconds)
    frames = air.frames()
    lost = sum(not frame.is_whole for frame in frames)
    latencies_ms = [1e3 * status.get("latency_s", 0) for status in air.statuses()]
    yield Result(
        f"payload at 1 MS/s for {seconds:g} s",
        f"{lost} of {len(frames)} frames lost; {np.median(latencies_ms):.0f} ms queued, "
        f"{max(latencies_ms):.0f} at most",
        target="1%",
    )


class _Responder(gr.sync_block):
    """A user's own receiver. After each pilot it turns the downlink back by the pilot's phase."""

    def __init__(self, air: OnAir, steering: Any) -> None:
        super().__init__("responder", [np.complex64], [])
        self._period, self._steering = air.schedule.period, steering
        self._first = air.schedule.length + air.starts[USER] + SUM
        self._tick_at_zero, self._sum = 0, 0j
        self._rate = air.schedule.rate

    def work(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> int:
        for tag in self.get_tags_in_window(0, 0, len(inputs[0])):
            if (tag := gr.tag_to_python(tag)).key == "rx_time":
                self._tick_at_zero = round(sum(tag.value) * self._rate) - tag.offset
        ticks = self._tick_at_zero + self.nitems_read(0) + np.arange(len(inputs[0]))
        within = ticks % self._period - self._first
        is_pilot = (within >= 0) & (within < SPAN - SUM)
        self._sum += inputs[0][is_pilot] @ np.exp(-1j * TURN * within[is_pilot])
        if (within == SPAN - SUM - 1).any():
            self._steering.set_k(complex(np.exp(-1j * np.angle(self._sum))))
            self._sum = 0j
        return len(inputs[0])


def answered_share(rate: float, latency_s: float, pause_s: float, seconds: float) -> float:
    """Of the frames whose downlink, `pause_s` after the pilot, is steered by that very pilot."""
    array = tdd(rate, 0.2, latency=latency_s)
    frame_length = array.schedule.period - array.schedule.length
    turning = blocks.multiply_cc()
    steering = [blocks.multiply_const_cc(1) for _ in range(USER)]
    air = OnAir(array, round(pause_s * rate), [*steering, turning].__getitem__)
    pilots = np.exp(2j * np.pi * np.random.default_rng(0).random(1009)).astype(np.complex64)
    each_frame = blocks.repeat(gr.sizeof_gr_complex, frame_length)
    air.graph.connect(blocks.vector_source_c(pilots, True), each_frame, (turning, 1))
    responder = _Responder(air, steering[0])
    air.graph.connect((air.radios, 0), responder)
    _run(air, seconds)

    # Each pilot has a random phase. With this frame's own, uplink times downlink has none of it.
    frames = air.frames()[1:]
    round_trips = np.array(
        [frame.uplink[0] * frame.downlink[0] * frame.is_whole for frame in frames]
    )
    usual = np.exp(1j * np.angle(round_trips.sum()))
    is_answered = (round_trips / usual).real > _NEAR * abs(round_trips)
    return float(is_answered.mean())


def turnaround(seconds: float = 30) -> Iterator[Result]:
    for rate, latency_s, pause_s in _TURNAROUNDS:
        share = answered_share(rate, latency_s, pause_s, seconds)
        work = (
            f"a downlink {1e3 * pause_s:g} ms after its pilot, at {rate / 1e6:g} MS/s with a "
            f"`radio.latency` of {1e3 * latency_s:g} ms"
        )
        yield Result(work, f"{share:.1%} of frames", target="50 ms")
