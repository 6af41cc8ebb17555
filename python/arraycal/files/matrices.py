# SPDX-License-Identifier: GPL-3.0-or-later
"""Measurements stored as matrices: NumPy, MATLAB and Touchstone files."""

import io
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from arraycal.core.measurement import Measurement
from arraycal.errors import ArraycalError
from arraycal.files.reading import ReadOptions
from arraycal.support import checks, limits
from arraycal.text import file_io
from arraycal.text.touchstone import read_touchstone


def read_numpy(path: Path, options: ReadOptions) -> Measurement:
    return _read_arrays(path, _numpy_arrays)


def read_matlab(path: Path, options: ReadOptions) -> Measurement:
    return _read_arrays(path, _matlab_arrays)


def read_network(path: Path, options: ReadOptions) -> Measurement:
    """S[p, q] is y[p, q]."""
    freq_hz, s = read_touchstone(path)
    s[np.arange(len(s)), np.arange(len(s))] = np.nan  # reflections are not loopbacks
    return Measurement.from_matrix(s, freq_hz=freq_hz)


def _read_arrays(path: Path, load: Callable[[io.BytesIO], dict[str, np.ndarray]]) -> Measurement:
    """Y[rx, tx] or Y[rx, tx, frequency], with `noise_var` and `freq_hz` if the file has them."""
    stream = io.BytesIO(file_io.read_bytes(path, limits.ARRAY_FILE_BYTES))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            arrays = load(stream)
    except ArraycalError:
        raise
    except Exception as error:  # the loaders let whatever a damaged file causes come through
        cause = "it holds Python objects" if "pickle" in str(error) else error
        raise ArraycalError(f"not a readable {path.suffix} file of numbers: {cause}") from None
    return _measurement({name.lower(): value for name, value in arrays.items()})


def _numpy_arrays(stream: io.BytesIO) -> dict[str, np.ndarray]:
    if not stream.getbuffer()[:6].tobytes().startswith((b"\x93NUMPY", b"PK")):
        raise ValueError("it does not start as NumPy's files do")
    if stream.getbuffer()[:2] == b"PK":
        unpacked = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        checks.whole("the unpacked size in bytes", unpacked, 0, limits.ARRAY_FILE_BYTES)
        stream.seek(0)
    loaded = np.load(stream, allow_pickle=False)
    return {"Y": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)


def _matlab_arrays(stream: io.BytesIO) -> dict[str, np.ndarray]:
    from scipy.io import loadmat, whosmat

    if b"MATLAB 7.3" in stream.getbuffer()[:128].tobytes():
        raise ArraycalError("this is a version 7.3 MAT-file: save it with the option -v7")
    numeric = {name: shape for name, shape, kind in whosmat(stream) if kind in ("double", "single")}
    values = sum(int(np.prod(shape, dtype=float)) for shape in numeric.values())
    checks.whole("the unpacked size in bytes", 16 * values, 0, limits.ARRAY_FILE_BYTES)
    stream.seek(0)
    loaded = loadmat(stream, variable_names=list(numeric))
    return {name: loaded[name].squeeze() for name in numeric}


def _measurement(arrays: Mapping[str, Any]) -> Measurement:
    extras = {name: arrays.get(name) for name in ("noise_var", "freq_hz")}
    others = [name for name in arrays if name not in extras]
    if "y" not in arrays and len(others) != 1:
        raise ArraycalError(
            "it must hold Y[rx, tx] or Y[rx, tx, frequency] under the name Y, and may hold "
            f"noise_var and freq_hz; it holds {checks.listed(arrays) or 'nothing'}"
        )
    return Measurement.from_matrix(arrays["y" if "y" in arrays else others[0]], **extras)
