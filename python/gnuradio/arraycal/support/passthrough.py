# SPDX-License-Identifier: GPL-3.0-or-later
"""The outputs of capture_demux: its inputs again, with the soundings tagged."""

import time
from collections import deque
from typing import Any

import numpy as np
import pmt
from gnuradio.arraycal.support import tags
from gnuradio.arraycal.support.base import Block, Streams, available

from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.sounding.schedule import Schedule

_PATIENCE_S = 0.5


class Passthrough:
    """Holds samples back while a sounding may yet be found to start among them.

    A block is not told that its input has ended, so they are let go after a pause. Positions
    count all samples fed, whereas a restarted flowgraph counts from 0 again.
    """

    def __init__(self, block: Block, demultiplexer: Demultiplexer, schedule: Schedule) -> None:
        self._block, self._demultiplexer, self._length = block, demultiplexer, schedule.length
        self._chunks: deque[np.ndarray] = deque()
        self._tags: deque[tuple[int, int, Any, Any]] = deque()
        self._bounds: deque[tuple[int, str]] = deque()
        self._written = self._settled = 0
        self._last_input = time.monotonic()
        demultiplexer.on_start = self._note_sounding

    @property
    def holds_samples(self) -> bool:
        return bool(self._chunks)

    @property
    def is_backed_up(self) -> bool:
        """Whether the outputs have yet to take samples that are free to go."""
        return self._written < self._settled

    def run(self, chunk: Streams, outputs: Streams, earlier: int, skip: int) -> int:
        """Takes the block's new input, and returns how much output it made.

        `earlier` is how many samples were fed before the flowgraph's last restart, and `skip` how
        many of the block's input come before `chunk`.
        """
        block = self._block
        count = len(chunk[0])
        if count:
            self._chunks.append(np.array(chunk))
            found = (
                (tag.offset + earlier, port, tag.key, tag.value)
                for port in range(len(chunk))
                for tag in block.get_tags_in_window(port, skip, skip + count)
                if str(tag.key) != tags.SOUNDING
            )
            self._tags.extend(sorted(found, key=lambda tag: tag[0]))
            self._settled = max(self._settled, self._demultiplexer.settled)
        if count or self.is_backed_up:
            self._last_input = time.monotonic()
        elif time.monotonic() - self._last_input > _PATIENCE_S:
            self._settled = self._demultiplexer.consumed
        else:
            time.sleep(0.001)
        return self._write(outputs, min(available(outputs), self._settled - self._written))

    def _note_sounding(self, index: int) -> None:
        self._bounds += [(index, tags.SOUNDING), (index + self._length, tags.PAYLOAD)]

    def _write(self, outputs: Streams, count: int) -> int:
        done = 0
        while done < count:
            chunk = self._chunks.popleft()
            size = min(count - done, chunk.shape[1])
            for output, samples in zip(outputs, chunk, strict=True):
                output[done : done + size] = samples[:size]
            if size < chunk.shape[1]:
                self._chunks.appendleft(chunk[:, size:])
            done += size
        first = self._written
        self._written = self._written + count
        earlier = first - self._block.nitems_written(0)
        while self._tags and self._tags[0][0] < self._written:
            offset, port, key, value = self._tags.popleft()
            self._block.add_item_tag(port, offset - earlier, key, value)
        while count and self._bounds and self._bounds[0][0] < self._written:
            offset, key = self._bounds.popleft()
            left = self._length - max(first - offset, 0)
            value = pmt.from_long(left) if key == tags.SOUNDING else pmt.PMT_T
            for port in range(len(outputs)):
                self._block.tag(port, max(offset, first) - earlier, key, value)
        return count
