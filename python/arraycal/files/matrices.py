# SPDX-License-Identifier: GPL-3.0-or-later
"""Matrices in NumPy, MATLAB and HDF5 files: which variable holds what, in which order of axes.

Each loader gives a file's arrays of numbers by name. Those in a struct are named `struct.field`.
"""

import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.files import columns
from arraycal.files.measured import Measured, ReadOptions
from arraycal.support import checks, limits
from arraycal.text import file_io
from arraycal.text.delimited import require_unpackable
from arraycal.text.touchstone import read_touchstone

AXES = ("rx", "tx", "frequency", "sounding")
_NOISE_NAME = "noisevar"
Arrays = dict[str, np.ndarray]
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_NUMERIC = "iufc"


def reader(load: Callable[[Any], Arrays]) -> Callable[[Path, ReadOptions], Measured]:
    def read(path: Path, options: ReadOptions) -> Measured:
        stream = io.BytesIO(file_io.read_bytes(path, limits.ARRAY_FILE_BYTES))
        with file_io.foreign_parser(f"{path.suffix} file of numbers"):
            arrays = load(stream)
        del stream  # a second copy of a large file would otherwise stay in memory
        return _measured(arrays, path, options)

    return read


def read_network(path: Path, options: ReadOptions) -> Measured:
    """S[p, q] is y[p, q]."""
    freq_hz, s = read_touchstone(path)
    s[np.arange(len(s)), np.arange(len(s))] = np.nan  # reflections are not loopbacks
    return Measured.of_matrix(s, freq_hz=freq_hz)


def _measured(arrays: Arrays, path: Path, options: ReadOptions) -> Measured:
    name = _chosen(arrays, options.variable)
    noise = _beside(arrays, name, _NOISE_NAME)
    axis = _beside(arrays, name, columns.FREQUENCY_NAME)
    Y = _in_order(name, arrays[name], options.axes)
    noise_var = None if noise is None else arrays[noise]
    if noise is not None and arrays[noise].ndim == arrays[name].ndim:
        noise_var = _in_order(noise, arrays[noise], options.axes)
    freq_hz = None
    if axis is not None:
        freq_hz = columns.in_hertz(checks.array(axis, arrays[axis], float).ravel(), _plain(axis))
        if Y.ndim > 2 and len(freq_hz) == 1 < Y.shape[2] and _plain(axis) != "freqhz":
            freq_hz = axis = None  # it is the carrier

    unused = {key: value for key, value in arrays.items() if key not in (name, noise, axis)}
    for key, value in unused.items():
        if not np.iscomplexobj(Y) and value.shape == arrays[name].shape:
            raise ArraycalError(
                f"{name} is real, and {key} may hold its phase or its imaginary part: save one "
                "complex matrix"
            )
        fits_axis = Y.ndim > 2 and Y.shape[2] > 1 and value.shape == (Y.shape[2],)
        if axis is None and fits_axis and np.isrealobj(value) and (np.diff(value) > 0).all():
            raise ArraycalError(
                f"{key} may hold the frequencies of {name}. Name it freq_hz; or if that axis "
                "counts soundings, say so with --axes rx,tx,sounding"
            )
    if unused:
        checks.warn("%s: variables not used: %a", path, checks.listed(unused))
    return Measured.of_matrix(Y, noise_var, freq_hz)


def _chosen(arrays: Arrays, wanted: str | None) -> str:
    if wanted is not None:
        return checks.one_of("--variable", wanted.strip("/").replace("/", "."), list(arrays))
    not_values = f"{_NOISE_NAME}|{columns.FREQUENCY_NAME}"
    others = [name for name in arrays if not re.fullmatch(not_values, _plain(name))]
    by_preference = (
        [name for name in others if name == "Y"],
        [name for name in others if name.rpartition(".")[2] == "Y"],
        [name for name in others if _plain(name) == "y" and np.iscomplexobj(arrays[name])],
        [name for name in others if np.iscomplexobj(arrays[name])],
        [name for name in others if _plain(name) == "y"],
        others,
    )
    if len(likeliest := next(filter(None, by_preference), [])) == 1:
        return likeliest[0]
    raise ArraycalError(
        "it must hold Y[rx, tx] or Y[rx, tx, frequency] under the name Y, or under one that you "
        f"give with --variable; it holds {checks.listed(arrays) or 'nothing'}"
    )


def _beside(arrays: Arrays, name: str, pattern: str) -> str | None:
    """The variable of such a name in the same struct or group, or else in one above it."""
    named = [key for key in arrays if key != name and re.fullmatch(pattern, _plain(key))]
    in_reach = [key for key in named if name.startswith(key[: key.rfind(".") + 1])]

    def preference(key: str) -> tuple[int, int, bool]:
        return key.count("."), arrays[key].size, _plain(key) == "freqhz"

    return max(in_reach, key=preference, default=None)


def _plain(name: str) -> str:
    """The name without its struct, in lower-case letters and digits."""
    return re.sub("[^a-z0-9]", "", name.rpartition(".")[2].lower())


def _in_order(name: str, values: np.ndarray, axes: tuple[str, ...] | None) -> np.ndarray:
    if axes is None:
        return values
    if len(axes) != values.ndim:
        raise ArraycalError(
            f"--axes names {len(axes)} axes, and {name} has the shape {values.shape}"
        )
    count = max(2, *(AXES.index(axis) + 1 for axis in axes))
    whole = values.reshape(values.shape + (1,) * (count - values.ndim))
    order = [*axes, *(axis for axis in AXES[:count] if axis not in axes)]
    return whole.transpose([order.index(axis) for axis in AXES[:count]])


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
    h5py = checks.library("h5py")
    arrays = Arrays()
    values = 0

    def take(name: str, item: Any) -> None:
        nonlocal values
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        is_pair = item.dtype.names in (("real", "imag"), ("re", "im"), ("r", "i"))
        is_text = item.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in item.attrs
        is_elsewhere = item.external or item.is_virtual
        if (is_pair or item.dtype.kind in _NUMERIC) and not (is_text or is_elsewhere):
            _require_size(values := values + item.size)
            value = np.asarray(item[()])
            parts = [value[part] for part in value.dtype.names or ()]
            value = np.asarray(parts[0] + 1j * parts[1]) if parts else value
            arrays[name.replace("/", ".")] = value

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
