# SPDX-License-Identifier: GPL-3.0-or-later
"""What the monitor knows, from the messages that it has been left."""

import time
from collections import deque
from typing import Any

import numpy as np
import pmt
from gnuradio.arraycal.support import messages, pdu

from arraycal.description.array import ArrayDescription
from arraycal.errors import ArraycalError
from arraycal.estimation.modes import ONE_WAY

_HISTORY = 480
_NOTICE_S = 10.0


class Readings:
    """What the monitor shows, handed from the flowgraph to Qt.

    Attributes:
        coefficients: the metadata of the newest, with its `quantity` and the `values` of that.
        status, notice: the metadata of the estimator's newest status, and of the demultiplexer's.
        history: pairs of a time and the phases in degrees against the first ones; NaN if invalid.
    """

    def __init__(self, array: ArrayDescription) -> None:
        self._array = array
        self._left: dict[str, Any] = {}
        self.coefficients: dict[str, Any] = {}
        self.status: dict[str, Any] = {}
        self.notice: dict[str, Any] = {}
        self.history: deque[tuple[float, np.ndarray]] = deque(maxlen=_HISTORY)
        self._previous = np.zeros(array.antennas, complex)
        self._drift = np.zeros(array.antennas)
        self._noticed_at = 0.0

    def leave_coefficients(self, message: Any) -> None:
        self._left["coefficients"] = message

    def leave_status(self, message: Any) -> None:
        is_pdu = pmt.is_pair(message) and pmt.is_dict(pmt.car(message))
        has_state = is_pdu and pmt.dict_has_key(pmt.car(message), pmt.intern("state"))
        self._left["status" if has_state else "notice"] = message

    @property
    def findings(self) -> list[dict[str, Any]]:
        recent = self.notice if time.monotonic() - self._noticed_at < _NOTICE_S else {}
        return [
            finding for source in (self.status, recent) for finding in source.get("findings", ())
        ]

    @property
    def has_news(self) -> bool:
        return bool(self._left)

    def take(self) -> None:
        """Decodes what was left."""
        while self._left:  # one at a time, so that a malformed message costs no other
            kind, message = self._left.popitem()
            metadata, vector = pdu.unpack(message)
            if kind == "coefficients":
                self._take_coefficients(metadata, vector)
            elif kind == "status":
                self.status = metadata
            else:
                self.notice = metadata
                self._noticed_at = time.monotonic()

    def _take_coefficients(self, metadata: dict[str, Any], c: np.ndarray) -> None:
        messages.require_same_array(self._array, metadata)
        if len(c) == self._array.wiring.in_array.sum():  # a common source has no entry
            c, own = np.zeros(self._array.antennas, complex), c
            c[self._array.wiring.in_array] = own
        quantity = "c"
        if mode := ONE_WAY.get(str(metadata.get("mode"))):  # the vector then holds its inverse
            (quantity,) = mode.quantities
            c = (c != 0) / np.where(c == 0, 1, c)
        if len(c) != self._array.antennas or not np.isfinite(c).all():
            raise ArraycalError(f"coefficients must be {self._array.antennas} finite values")
        self.coefficients = metadata | {"values": c, "quantity": quantity}
        turn = c * self._previous.conj()
        self._drift += np.angle(np.where(turn == 0, 1, turn), deg=True)
        self._previous = np.where(c == 0, self._previous, c)
        self.history.append((time.monotonic(), np.where(c == 0, np.nan, self._drift)))
