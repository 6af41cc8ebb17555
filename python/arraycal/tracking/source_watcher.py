# SPDX-License-Identifier: GPL-3.0-or-later
"""Taking looks out of the receivers' streams, at the times when the source is on."""

from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from arraycal.common_source.spectra import fewest_samples
from arraycal.core.calibration import Calibration
from arraycal.tracking.receivers import ReceiverTracker


class StreamClock:
    """Holds the timestamps of one stream against its count of samples."""

    def __init__(self) -> None:
        self._ahead: int | Fraction | None = None

    def lost_before(self, offset: int, tick: int | Fraction) -> int:
        """How many samples went missing since the last timestamp; negative if time went back.

        The sample `offset` has the time `tick`, in samples.
        """
        before, self._ahead = self._ahead, tick - offset
        return 0 if before is None else round(self._ahead - before)


class SourceWatcher:
    """Positions count the samples fed. Nothing from while the source is off is ever looked at.

    Args:
        length: of a look, once the streams are aligned.
        period: from the start of one look to the next.
        max_delay: by how much the streams may be apart.

    Attributes:
        on_look: called with the new coefficients, or None if the old ones stay, and the position.
    """

    def __init__(self, tracker: ReceiverTracker, length: int, period: int, max_delay: int) -> None:
        self._tracker, self._length, self._period = tracker, length, period
        self._longest = length + max_delay
        self._samples = np.zeros((tracker.receivers.antennas, self._longest), np.complex64)
        self._on_from: int | None = None
        self._due = self._filled = self._wanted = 0
        self.position = self.looks = 0
        self.on_look: Callable[[Calibration | None, int], None] = lambda calibration, start: None

    @property
    def is_due(self) -> bool:
        return self.position >= self._due

    @property
    def is_collecting(self) -> bool:
        return self._filled > 0

    def switch_on(self, after: int = 0) -> None:
        """The source is there from so many samples on."""
        if self._on_from is None:
            self._on_from = self._due = self.position + after

    def switch_off(self) -> None:
        self.flush()
        self._on_from = None

    def start_anew(self, after: int = 0) -> None:
        """The streams have a gap here, or another frequency."""
        self._filled, self._due = 0, self.position + after

    def flush(self) -> None:
        """Makes do with what there is, if that is a fair part of a look or there is nothing yet."""
        least = self._length // 2 if self._tracker.calibration else 0
        if self._filled >= max(least + self._spread, fewest_samples(self._tracker.receivers.bins)):
            self._conclude(may_extend=False)
        self._filled = 0

    def feed(self, chunk: Sequence[np.ndarray] | np.ndarray) -> None:
        first = self.position
        end = self.position + len(chunk[0])
        while (
            self._on_from is not None
            and (begin := max(self.position, self._on_from, self._due)) < end
        ):
            if not self._filled:
                self._wanted = min(self._length + self._spread, self._longest)
            count = min(self._wanted - self._filled, end - begin)
            for kept, stream in zip(self._samples, chunk, strict=True):
                kept[self._filled : self._filled + count] = stream[begin - first :][:count]
            self.position, self._filled = begin + count, self._filled + count
            if self._filled == self._wanted:
                self._conclude(may_extend=self._wanted < self._longest)
        self.position = end

    @property
    def _spread(self) -> int:
        return 0 if self._tracker.lags is None else int(np.ptp(self._tracker.lags))

    def _conclude(self, may_extend: bool) -> None:
        tracker = self._tracker
        start = self.position - self._filled
        solved, parts = tracker.receivers.solve(self._samples[:, : self._filled], tracker.lags)
        # A stream may be further off than this look is long, and a spur may then pass for a tone.
        is_explained = solved.valid.all() and (bool(solved.delays) or tracker.lags is not None)
        if may_extend and not is_explained:
            self._wanted = self._longest
            return
        self._filled, self._due, self.looks = 0, start + self._period, self.looks + 1
        self.on_look(tracker.update(solved, parts, start), start)
