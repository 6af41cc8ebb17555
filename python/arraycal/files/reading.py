# SPDX-License-Identifier: GPL-3.0-or-later
"""What a user may say about a file beside its name."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about a file.

    Attributes:
        antennas: of the array description, if there is one.
        sample_format: says that the files are raw samples of this SigMF datatype.
        variable: the array, sheet or recording to take from a file that has several.
        axes: what each axis of that array is.
        progress: is called with the share of a long file that has been read.
        side: "rx" or "tx", if only that side of the array is to be calibrated.
    """

    antennas: int | None = None
    sample_format: str | None = None
    variable: str | None = None
    axes: tuple[str, ...] | None = None
    progress: Callable[[float], None] = lambda share: None
    side: str | None = None


DEFAULTS = ReadOptions()
