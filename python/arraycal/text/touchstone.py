# SPDX-License-Identifier: GPL-3.0-or-later
"""Touchstone files, through scikit-rf."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.support import limits
from arraycal.support.optional import require
from arraycal.text.file_io import read_text

SUFFIXES = r"s\d+p|ts"


def read_touchstone(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, shape (F,), and S[to port, from port, frequency]."""
    if not re.fullmatch(SUFFIXES, path.suffix[1:].lower()):
        raise ArraycalError(
            f"{path}: a Touchstone file's name ends in .s2p, .s3p and so on, or .ts"
        )
    lines = [line.partition("!")[0].strip() for line in read_text(path).split("\n")]
    declared = re.findall(r"number of ports\]\s*(\d+)", "\n".join(lines).lower())
    if max(map(int, [*declared, path.suffix[2:-1] or 0])) ** 2 > limits.LINKS:
        raise ArraycalError(f"{path}: it declares more ports than can be read")
    if not any(line.startswith("#") for line in lines):
        raise ArraycalError(f"{path}: the option line, such as `# GHz S RI R 50`, is missing")
    for number, line in enumerate(lines, 1):
        if line[:1] not in "#[" and (word := re.search(r"\S*[^-+.\deE\s]\S*", line)):
            raise ArraycalError(f"{path}, line {number}: {word[0][:40]!r} is not a number")
    # skrf.Network would try to unpickle the file first, which runs code.
    stream = io.StringIO("".join(f"{line}\n" for line in lines if line))
    stream.name = path.name.lower()
    reader = require("skrf.io.touchstone", "scikit-rf").Touchstone
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = reader(stream)
            freq_hz, s = parsed.get_sparameter_arrays()
    except Exception as error:  # scikit-rf lets whatever its parsing meets come through
        raise ArraycalError(f"{path}: not a readable Touchstone file: {error}") from None
    if len(freq_hz) == 0 or not np.isfinite(s).all() or not np.all(np.diff(freq_hz) > 0):
        raise ArraycalError(f"{path}: it must hold finite S-parameters at rising frequencies")
    if parsed.noise is not None and parsed.noise.shape[1] != 5:
        raise ArraycalError(f"{path}: its frequencies stop rising after {freq_hz[-1]:.10g} Hz")
    return freq_hz, s.transpose(1, 2, 0)
