# SPDX-License-Identifier: GPL-3.0-or-later
"""Payload through the manual's chain on the virtual USRP, judged by what arrives.

Antenna 3 plays the user. In each frame it sends a tone, and then each other antenna does, through
`apply_calibration`. On a reciprocal array, downlink over uplink is the same for every antenna.
"""

import bisect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pmt
from gnuradio import arraycal, blocks, gr

import arraycal as ac

USER = 3
SUM = 250
"""The samples that are summed into one value. Whole turns of the tone fit into them."""
SPAN = 8 * SUM
TURN = 2 * np.pi * 25 / SUM


def tdd(
    rate: float = 250e3, period: float = 0.1, simulation: Any = None, **radio: Any
) -> ac.ArrayDescription:
    """Two B210s."""
    sounding = {"sample_rate": rate, "period": period, "length": 256, "max_delay": 128}
    return ac.load_array("example:tdd_frame").replace(
        sounding=sounding, radio=radio, simulation=simulation or {}
    )


class Frame(NamedTuple):
    """One period, from device time `tick` on.

    Attributes:
        is_whole: whether every tone arrived from its beginning to its end.
        uplink, downlink: the mean of each tone, for antennas 0 to 2.
        status: the estimator's latest message as the downlink began.
    """

    tick: int
    is_whole: bool
    uplink: np.ndarray
    downlink: np.ndarray
    status: dict[str, Any]

    @property
    def log_errors(self) -> np.ndarray:
        """Of antennas 1 and 2 against antenna 0."""
        ratios = self.downlink / self.uplink
        return np.log(ratios[1:] / ratios[0])

    @property
    def error_deg(self) -> float:
        return np.degrees(abs(self.log_errors.imag).max())

    @property
    def error_db(self) -> float:
        return 20 / np.log(10) * abs(self.log_errors.real).max()


class OnAir:
    """The flowgraph.

    Args:
        pause: the samples from the end of the uplink to the beginning of the downlink.
        after: makes a block for an antenna, to go after `apply_calibration`.
        options: for `apply_calibration`.
    """

    def __init__(
        self,
        array: ac.ArrayDescription,
        pause: int = 5 * SUM,
        after: Callable[[int], Any] | None = None,
        **options: Any,
    ) -> None:
        self.schedule = schedule = array.schedule
        self.graph = graph = gr.top_block()
        self.correction = arraycal.apply_calibration(4, **options)
        self.inserter = arraycal.sounding_inserter(array)
        self.radios = arraycal.usrp_array(array, virtual=True)
        self.demux = arraycal.capture_demux(array)
        self.estimator = arraycal.calibration_estimator(array)
        self._statuses = blocks.message_debug()
        self._status_ticks: list[int] = []
        self.estimator.on_status = lambda _: self._status_ticks.append(self.now())
        graph.msg_connect(self.demux, "measurement", self.estimator, "measurement")
        graph.msg_connect(self.estimator, "coefficients", self.correction, "coefficients")
        graph.msg_connect(self.estimator, "status", self._statuses, "store")

        n = np.arange(schedule.period - schedule.length)
        downlink = SUM + SPAN + pause
        self.starts = {m: downlink + m * (SPAN + 2 * SUM) for m in range(USER)} | {USER: SUM}
        self._sums = [blocks.vector_sink_c() for _ in range(4)]
        for m, start in self.starts.items():
            tone = 0.1 * np.exp(1j * TURN * n) * (n >= start) * (n < start + SPAN)
            chain = [
                blocks.vector_source_c(tone.astype(np.complex64), True),
                (self.correction, m),
                *([after(m)] if after else []),
                *((block, m) for block in (self.inserter, self.radios, self.demux)),
            ]
            graph.connect(*chain)
            summing = blocks.rotator_cc(-TURN), blocks.integrate_cc(SUM)
            graph.connect((self.radios, m), *summing, self._sums[m])
        self._times = blocks.tag_debug(gr.sizeof_gr_complex, "", "rx_time")
        self._times.set_display(False)
        self._times.set_save_all(True)
        graph.connect((self.radios, 0), self._times)

    def now(self) -> int:
        """Device time, in samples."""
        seconds = self.radios.radios[0].source.get_time_now().get_real_secs()
        return int(seconds * self.schedule.rate)

    def statuses(self) -> list[dict[str, Any]]:
        count = self._statuses.num_messages()
        return [pmt.to_python(pmt.car(self._statuses.get_message(k))) for k in range(count)]

    def frames(self) -> list[Frame]:
        """Every period from the first whose payload arrived. Call it after the flowgraph's stop."""
        period = self.schedule.period
        sums = [np.array(sink.data()) for sink in self._sums]
        statuses = [{"state": "acquiring"}, *self.statuses()]
        stretches = self._stretches(SUM * min(map(len, sums)))
        first = -(-stretches[0][0] // period) * period
        frames = []
        for tick in range(first, stretches[-1][1] - 2 * period, period):
            sent_at = tick + self.schedule.length + self.starts[0]
            status = statuses[bisect.bisect_right(self._status_ticks, sent_at)]
            offsets = [
                tick - late for begin, end, late in stretches if begin <= tick <= end - period
            ]
            tones = self._tones(sums, offsets[0]) if offsets else np.zeros((2, USER, 1))
            means = tones.mean(axis=2)
            is_whole = (abs(tones - means[..., None]).max(axis=2) < 0.3 * abs(means)).all()
            frames.append(Frame(tick, bool(is_whole), *means, status))
        return frames[[frame.is_whole for frame in frames].index(True) :]

    def _stretches(self, received: int) -> list[tuple[int, int, int]]:
        """Without a gap: the first tick, the end, and by how much ticks exceed the count."""
        starts: dict[int, int] = {}
        for tag in self._times.current_tags():
            tick = round(sum(pmt.to_python(tag.value)) * self.schedule.rate)
            starts.setdefault(tick - tag.offset, tag.offset)
        ends = [*list(starts.values())[1:], received]
        return [
            (offset + late, end + late, late)
            for (late, offset), end in zip(starts.items(), ends, strict=True)
        ]

    def _tones(self, sums: list[np.ndarray], offset: int) -> np.ndarray:
        """Uplink and downlink of the period at that offset, shape (2, 3, values)."""

        def heard(rx: int, tx: int) -> np.ndarray:
            first = (offset + self.schedule.length + self.starts[tx]) // SUM + 2
            return sums[rx][first : first + SPAN // SUM - 3]

        uplink = [heard(m, USER) for m in range(USER)]
        return np.array([uplink, [heard(USER, m) for m in range(USER)]])
