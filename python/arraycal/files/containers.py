# SPDX-License-Identifier: GPL-3.0-or-later
"""The arrays of numbers in NumPy, MATLAB and HDF5 files, by name. A struct's are `struct.field`."""

import io
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.support import checks, limits
from arraycal.support.optional import require
from arraycal.text import file_io
from arraycal.text.sheets import require_unpackable

Arrays = dict[str, np.ndarray]
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_NUMERIC = "iufc"


def read_arrays(path: Path, load: Callable[[io.BytesIO], Arrays]) -> Arrays:
    stream = io.BytesIO(file_io.read_bytes(path, limits.ARRAY_FILE_BYTES))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return load(stream)
    except ArraycalError:
        raise
    except Exception as error:  # the loaders let whatever a damaged file causes come through
        cause = "it holds Python objects" if "pickle" in str(error) else error
        raise ArraycalError(f"not a readable {path.suffix} file of numbers: {cause}") from None


def numpy_arrays(stream: io.BytesIO) -> Arrays:
    start = stream.getbuffer()[:6].tobytes()
    if not start.startswith((b"\x93NUMPY", b"PK")):
        raise ValueError("it does not start as NumPy's files do")
    if start.startswith(b"PK"):
        require_unpackable(stream, limits.ARRAY_FILE_BYTES)
    loaded = np.load(stream, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return {"Y": loaded}
    return {name: value for name, value in loaded.items() if value.dtype.kind in _NUMERIC}


def matlab_arrays(stream: io.BytesIO) -> Arrays:
    """MATLAB has no vectors and no single numbers, so rows and columns become those."""
    from scipy.io import loadmat, whosmat

    if stream.getbuffer()[512:520] == _HDF5_MARK:  # version 7.3, which lists the axes backwards
        arrays = {name: value.T for name, value in hdf5_arrays(stream).items()}
    else:
        listed = [each for each in whosmat(stream) if each[2] not in ("cell", "char", "sparse")]
        _require_size(sum(int(np.prod(shape, dtype=float)) for _, shape, _ in listed))
        stream.seek(0)
        loaded = loadmat(stream, variable_names=[name for name, _, _ in listed])
        arrays = dict(each for name, _, _ in listed for each in _fields(name, loaded.get(name)))
    return {name: x.squeeze() if x.ndim == 2 and 1 in x.shape else x for name, x in arrays.items()}


def hdf5_arrays(stream: io.BytesIO) -> Arrays:
    """Links to other files are not followed."""
    h5py = require("h5py", "h5py")
    arrays = Arrays()
    values = 0

    def take(name: str, item: Any) -> None:
        nonlocal values
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        is_pair = item.dtype.names in (("real", "imag"), ("re", "im"), ("r", "i"))
        is_text = item.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in item.attrs
        if (is_pair or item.dtype.kind in _NUMERIC) and not (
            is_text or item.external or item.is_virtual
        ):
            _require_size(values := values + item.size)
            value = np.asarray(item[()])
            parts = [value[part] for part in value.dtype.names or ()]
            arrays[name.replace("/", ".")] = (
                np.asarray(parts[0] + 1j * parts[1]) if parts else value
            )

    with h5py.File(stream, "r") as file:
        file.visititems(take)
    return arrays


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in _NUMERIC:
        yield name, value
    for k, struct in enumerate(value.flat if value.dtype.names else ()):
        own = name if value.size == 1 else f"{name}({k + 1})"
        for field in value.dtype.names or ():
            yield from _fields(f"{own}.{field}", struct[field])


def _require_size(values: int) -> None:
    checks.whole("the unpacked size in bytes", 16 * values, 0, limits.ARRAY_FILE_BYTES)
