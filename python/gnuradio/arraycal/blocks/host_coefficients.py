# SPDX-License-Identifier: GPL-3.0-or-later
"""One host's share of the coefficients."""

from typing import Any

import numpy as np
from gnuradio.arraycal.support import messages, pdu
from gnuradio.arraycal.support.base import Block, guarded

from arraycal.description.array import ArrayLike, load_array
from arraycal.errors import ArraycalError
from arraycal.support import checks
from arraycal.text.file_io import about


class host_coefficients(Block):
    """Cuts the whole array's `coefficients` down to one host's antennas, in its port order.

    Malformed and repeated messages, and those of another array, are logged and refused.

    Args:
        array: an array description, or anything that `load_array` takes.
        host: a name from its `network` section.
    """

    def __init__(self, array: ArrayLike, host: str) -> None:
        array = load_array(array)
        antennas = list(array.host(host).antennas)
        super().__init__(0, 0)
        self._array, self._antennas = array, antennas
        self._last: tuple[int, Any] | None = None
        self.passed = 0
        self.listen("in", self._on_coefficients)
        self.offer("coefficients")

    @guarded()
    def _on_coefficients(self, message: Any) -> None:
        with about("coefficients refused"):
            metadata, vector = pdu.unpack(message)
            messages.require_same_array(self._array, {"array": None} | metadata)
            start = checks.whole("`start`", metadata.get("start"), -(1 << 62))
            if (start, metadata.get("state")) == self._last:
                raise ArraycalError("they repeat the previous ones")
            own = {
                key: self._own(value) if isinstance(value, np.ndarray) else value
                for key, value in metadata.items()
                if not key.startswith("link_")
            }
            self.publish("coefficients", pdu.pack(own, self._own(vector)))
        self._last = (start, metadata.get("state"))
        self.passed += 1

    def _own(self, values: np.ndarray) -> np.ndarray:
        M = self._array.antennas
        if values.size == 0 or values.size % M:
            raise ArraycalError(f"a vector of {values.size} does not divide among {M} antennas")
        return values.reshape(M, -1)[self._antennas]
