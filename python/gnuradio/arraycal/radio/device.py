# SPDX-License-Identifier: GPL-3.0-or-later
"""An open USRP, and what every call to it needs: its errors as ours, and bounded waits."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from arraycal.description.devices import Device
from arraycal.errors import ArraycalError

COMMAND_LEAD_S = 0.2
"""How far ahead a timed command is set, so that it reaches every radio first."""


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
