# SPDX-License-Identifier: GPL-3.0-or-later
"""The gains of the lines in a description: single values, or responses over frequency."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from arraycal.core import response
from arraycal.core.gains import Gains
from arraycal.core.measurement import frequencies
from arraycal.description.sections import LinkSection
from arraycal.errors import ArraycalError
from arraycal.text.touchstone import read_touchstone


@dataclass(frozen=True, eq=False)
class LineResponse:
    freq_hz: np.ndarray
    h: np.ndarray

    @classmethod
    def of(cls, link: LinkSection, folder: Path) -> "LineResponse | None":
        if link.response is not None:
            freq_hz, h = np.array(link.response.freq_hz), np.array(link.response.h)
            frequencies(freq_hz, len(h))
        elif link.touchstone is not None:
            freq_hz, s = read_touchstone(folder / link.touchstone)
            if max(link.ports) > len(s):
                raise ArraycalError(f"{link.touchstone} has only {len(s)} ports")
            h = s[link.ports[0] - 1, link.ports[1] - 1]
        else:
            return None
        return cls.checked(freq_hz, h)

    @classmethod
    def checked(cls, freq_hz: np.ndarray, h: np.ndarray) -> "LineResponse":
        if len(h) < 2 or not h.all():
            raise ArraycalError("a line's response needs two frequencies or more, and no zeros")
        return cls(freq_hz, h)

    def at(self, freq_hz: np.ndarray) -> np.ndarray:
        exact = np.zeros((2, 1, len(self.h)))
        return response.interpolate(Gains(self.h[None], exact, exact), self.freq_hz, freq_hz).value[
            0
        ]
