# SPDX-License-Identifier: GPL-3.0-or-later
"""Starting all receivers on one sample, and again whenever one has fallen out of step."""

import logging
import time

from gnuradio import uhd
from gnuradio.arraycal import _native
from gnuradio.arraycal.radio.device import COMMAND_LEAD_S, Radio, from_uhd
from gnuradio.arraycal.support import tags

from arraycal.errors import ArraycalError
from arraycal.sounding.bursts import GRID

_SILENT_S = 1.0
_DRAINED_S = 0.15
"""Longer than one call of a source waits for samples."""
_FIRST_TRIES = 3
_log = logging.getLogger("arraycal.usrp_array")


class Receivers:
    """The sources of one host.

    A restart stops them all, waits until the samples on their way have been read, and only then
    starts them: gr-uhd tags the first samples that it reads after a command, whatever their age.

    Attributes:
        start_tick: the device time of the latest start, in samples; None while they are stopped.
    """

    def __init__(self, radios: list[Radio], rate: float) -> None:
        self._sources = [radio.source for radio in radios]
        self._rate = rate
        self.start_tick: int | None = None
        self._out_of_step = False
        self._written = [0] * len(radios)
        self._active_at = [0.0] * len(radios)
        self._has_streamed = [False] * len(radios)
        self._starts = 0

    def begin(self) -> None:
        """Call it once the flowgraph runs."""
        self._written = [_native.output_progress(source)[0] for source in self._sources]
        self._start()

    def end(self) -> None:
        """Call it when the flowgraph stops, which stops the sources."""
        self.start_tick, self._starts = None, 0

    def ask_for_restart(self) -> None:
        """May be called from any thread."""
        self._out_of_step = True

    def supervise(self) -> None:
        """Call it many times a second. Raises ArraycalError if a receiver never starts."""
        silent_s = self._silences_s()
        if not self._starts:
            return
        if self.start_tick is None:
            if min(silent_s) > _DRAINED_S:
                self._start()
        elif self._out_of_step:
            self._stop()
        elif max(silent_s) > _SILENT_S:
            if not all(self._has_streamed) and self._starts >= _FIRST_TRIES:
                raise ArraycalError(
                    f"the receivers gave no samples in {_FIRST_TRIES} starts: check the radios' "
                    "connection, and that they have a time source"
                )
            _log.warning("a receiver has gone silent: restarting all")
            self._stop()

    def _silences_s(self) -> list[float]:
        """How long each source has given nothing, although the flowgraph had room for more."""
        now = time.monotonic()
        for k, source in enumerate(self._sources):
            written, has_room = _native.output_progress(source)
            has_streamed = written != self._written[k]
            if has_streamed or not has_room:
                self._active_at[k] = now
            self._written[k] = written
            self._has_streamed[k] |= has_streamed
        return [now - active_at for active_at in self._active_at]

    def _start(self) -> None:
        with from_uhd("the receivers"):
            now = self._sources[0].get_time_now()
        soon = tags.to_ticks(now.get_full_secs(), now.get_frac_secs() + COMMAND_LEAD_S, self._rate)
        self._out_of_step = False
        self.start_tick = soon - soon % GRID
        command = uhd.stream_cmd_t(uhd.stream_mode_t.STREAM_MODE_START_CONTINUOUS)
        command.stream_now = False
        command.time_spec = uhd.time_spec(*tags.to_time(self.start_tick, self._rate))
        self._issue(command)
        self._starts += 1

    def _stop(self) -> None:
        self.start_tick = None
        self._issue(uhd.stream_cmd_t(uhd.stream_mode_t.STREAM_MODE_STOP_CONTINUOUS))

    def _issue(self, command: object) -> None:
        with from_uhd("the receivers"):
            for source in self._sources:
                source.issue_stream_cmd(command)
        self._active_at = [time.monotonic()] * len(self._sources)
