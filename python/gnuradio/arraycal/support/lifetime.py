# SPDX-License-Identifier: GPL-3.0-or-later
"""Keeping Python blocks alive for as long as a flowgraph holds them, and no longer.

A flowgraph holds only the C++ half of a Python block, and crashes if the other half is collected.
But a block that is kept for ever keeps its buffers, and a process can have only a few thousand.
"""

import gc
from typing import Any

from gnuradio.arraycal import _native

_kept: set["KeptWhileConnected"] = set()


class KeptWhileConnected:
    """Comes before GNU Radio's class among a block's bases."""

    def keep_while_connected(self, half: Any) -> None:
        """Call it with the block's C++ `half`, before anything else can refer to that."""
        self._half, self._own_holders = half, _native.holders(half)
        _release_unconnected()

    def to_basic_block(self) -> Any:
        """Every way to connect a block asks for this."""
        _kept.add(self)
        return self._half


def _is_connected(block: KeptWhileConnected) -> bool:
    return _native.holders(block._half) > block._own_holders


def _release_unconnected() -> None:
    """A block that a script still has lives on, and is kept again when it is next connected."""
    while unconnected := [block for block in _kept.copy() if not _is_connected(block)]:
        _kept.difference_update(unconnected)
        del unconnected
        gc.collect()  # a block and its message handlers refer to each other
