# SPDX-License-Identifier: GPL-3.0-or-later
"""Noticing that a program has set a frequency, a gain or a port of the radios while they run.

gr-uhd tags only a receiver's retune, and only once that has happened. So the sources and sinks
here are the stock ones, with setters that first end the lock.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from gnuradio import uhd
from gnuradio.arraycal.radio.device import Radio
from gnuradio.arraycal.support import tags

from arraycal.capture import events

_SETTERS = (
    *("set_center_freq", "set_lo_freq", "set_lo_source", "set_antenna", "set_bandwidth"),
    *("set_gain", "set_normalized_gain", "set_power_reference"),
)
_SETTLING_S = 0.01
_TAG_PATIENCE_S = 1.5
"""A setter waits this long for its tag, which is longer than the receivers pause for a restart."""
_NOTICE_S = 0.05
"""The time for the tag to reach the estimator, and for that to tell `apply_calibration`."""
_ONE_CHANGE_S = 0.1
"""Calls that follow each other so closely are one change, and only the first waits."""


def _watched(stock: Any) -> Any:
    """A subclass whose setters tell its `watch`, once it has one."""

    def wrap(name: str) -> Callable[..., Any]:
        setter = getattr(stock, name)

        @functools.wraps(setter)
        def call(block: Any, *args: Any, **options: Any) -> Any:
            if block.watch is None:
                return setter(block, *args, **options)
            with block.watch.changing():
                result = setter(block, *args, **options)
                if name == "set_center_freq":
                    block.watch.note_tuning(block, result)
            return result

        return call

    def set_command_time(block: Any, time_spec: Any, *args: Any, **options: Any) -> None:
        stock.set_command_time(block, time_spec, *args, **options)
        if block.watch is not None:
            block.watch.command_time = time_spec

    members: dict[str, Any] = {name: wrap(name) for name in _SETTERS if hasattr(stock, name)}
    members |= {"watch": None, "set_command_time": set_command_time}
    return type(stock.__name__, (stock,), members)


usrp_source, usrp_sink = _watched(uhd.usrp_source), _watched(uhd.usrp_sink)


class Watch:
    """Sends the news of these radios along the received stream.

    Args:
        ahead_s: what the radios were given so long before a change may still go out after it.
        pass_on: that of the `radio_monitor`.
        is_running: whether the flowgraph runs, so that there is a lock to end.

    Attributes:
        command_time: the latest that a program has set, until which its changes wait.
    """

    def __init__(
        self,
        radios: list[Radio],
        rate: float,
        ahead_s: float,
        pass_on: Callable[[str, Any], threading.Event],
        is_running: Callable[[], bool],
    ) -> None:
        self._radios, self._rate, self._ahead_s = radios, rate, ahead_s
        self._pass_on, self._is_running = pass_on, is_running
        self._changed_at = -_ONE_CHANGE_S
        self.command_time = uhd.time_spec(0.0)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        key = tags.key_of(events.CHANGED)
        is_tagged = self._pass_on(key, events.NOT_YET)
        is_first = time.monotonic() - self._changed_at > _ONE_CHANGE_S
        if is_first and self._is_running() and is_tagged.wait(_TAG_PATIENCE_S):
            time.sleep(_NOTICE_S)
        try:
            yield
        finally:
            now = self._radios[0].source.get_time_now()
            done = max(now, self.command_time, key=uhd.time_spec.get_real_secs)
            settled_s = done.get_frac_secs() + _SETTLING_S + self._ahead_s
            self._pass_on(key, tags.to_ticks(done.get_full_secs(), settled_s, self._rate))
            self._pass_on(tags.SETTINGS, self._gains())
            self._changed_at = time.monotonic()

    def note_tuning(self, block: Any, result: Any) -> None:
        """Notes a transmitter's new mixer frequency, which the half-duplex timer makes up for."""
        for radio in self._radios:
            for chain in radio.transmitters:
                if chain.block is block:
                    radio.mixer_hz[chain.antenna] = result.actual_dsp_freq

    def _gains(self) -> dict[str, tuple[Any, ...]]:
        transmitters = [chain for radio in self._radios for chain in radio.transmitters]
        receivers = [chain for radio in self._radios for chain in radio.receivers]
        return {
            "antennas": tuple(chain.antenna for chain in receivers),
            "tx_gain_db": tuple(chain.block.get_gain(chain.channel) for chain in transmitters),
            "rx_gain_db": tuple(chain.block.get_gain(chain.channel) for chain in receivers),
        }
