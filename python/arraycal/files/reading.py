# SPDX-License-Identifier: GPL-3.0-or-later
"""What a user may say about a file beside its name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Attributes:
    antennas: of the array description, if there is one.
    sample_format: says that the files are raw samples of this SigMF datatype.
    """

    antennas: int | None = None
    sample_format: str | None = None


DEFAULTS = ReadOptions()
