# SPDX-License-Identifier: GPL-3.0-or-later
"""An open USRP, and what every call to it needs: its errors as ours, and bounded waits."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from arraycal.description.devices import Device
from arraycal.errors import ArraycalError

COMMAND_LEAD_S = 0.2
"""How far ahead a timed command is set, so that it reaches every radio first."""


class Chain(NamedTuple):
    """One antenna's transmitter or receiver: channel `channel` of a stock UHD block."""

    block: Any
    channel: int
    antenna: int
    sends: bool


@dataclass(frozen=True)
class Radio:
    """A device with its stock source and sinks, which share one clock.

    Attributes:
        sinks: one for all channels, or in half duplex one for each.
        mixer_hz: the frequency of each antenna's digital transmit mixer, once it is tuned.
        keeps_phase: whether its LOs, as they were tuned, will have the same phases next time.
    """

    device: Device
    source: Any
    sinks: list[Any]
    mixer_hz: dict[int, float] = field(default_factory=dict)
    keeps_phase: bool = False

    @property
    def sink(self) -> Any:
        """The first, through which anything that concerns the whole device can be set."""
        return self.sinks[0]

    @property
    def boards(self) -> range:
        return range(self.source.get_num_mboards())

    @property
    def transmitters(self) -> list[Chain]:
        is_shared = len(self.sinks) == 1
        return [
            Chain(self.sink, k, m, True) if is_shared else Chain(self.sinks[k], 0, m, True)
            for k, m in enumerate(self.device.antennas)
        ]

    @property
    def receivers(self) -> list[Chain]:
        return [Chain(self.source, k, m, False) for k, m in enumerate(self.device.antennas)]

    @property
    def chains(self) -> Iterator[tuple[Any, int]]:
        """Each block with each of its channels."""
        return ((chain.block, chain.channel) for chain in self.transmitters + self.receivers)


@contextlib.contextmanager
def from_uhd(subject: str) -> Iterator[None]:
    """Raises UHD's errors as ArraycalError."""
    try:
        yield
    except (RuntimeError, ValueError, IndexError, KeyError, OSError) as error:
        raise ArraycalError(f"UHD, for {subject}: {' '.join(str(error).split())}") from None


def wait_until(condition: Callable[[], bool], timeout_s: float, otherwise: str) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            raise ArraycalError(otherwise)
        time.sleep(0.02)
