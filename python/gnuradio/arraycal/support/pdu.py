# SPDX-License-Identifier: GPL-3.0-or-later
"""PDUs from and to Python values. GNU Radio's own converters trip over common NumPy types."""

import functools
from typing import Any

import numpy as np
import pmt

from arraycal.errors import ArraycalError

_VECTORS = {
    np.complex64: "c32",
    np.complex128: "c64",
    np.float32: "f32",
    np.float64: "f64",
    np.int32: "s32",
    np.uint16: "u16",
    np.uint8: "u8",
}
_MAKERS = {dtype: getattr(pmt, f"init_{kind}vector") for dtype, kind in _VECTORS.items()}
_symbol = functools.lru_cache(256)(pmt.intern)
_MOST_KEYS = 200
_DEEPEST = 4


def to_pmt(value: Any) -> Any:
    """Arrays are flattened in row order, and keys whose value is None are left out."""
    if isinstance(value, np.ndarray):
        return _MAKERS[value.dtype.type](value.size, value.ravel().tolist())
    if isinstance(value, dict):
        result = pmt.make_dict()
        for key, item in reversed(value.items()):
            if item is not None:
                result = pmt.dict_add(result, _symbol(key), to_pmt(item))
        return result
    if isinstance(value, tuple):
        items = pmt.make_vector(len(value), pmt.PMT_NIL)
        for k, item in enumerate(value):
            pmt.vector_set(items, k, to_pmt(item))
        return pmt.to_tuple(items)
    if isinstance(value, str):
        return pmt.intern(value.encode(errors="backslashreplace").decode())
    if isinstance(value, bool):
        return pmt.from_bool(value)
    return pmt.from_long(value) if isinstance(value, int) else pmt.from_double(value)


def pack(metadata: dict[str, Any], vector: np.ndarray | None = None) -> Any:
    return pmt.cons(to_pmt(metadata), to_pmt(np.zeros(0, np.uint8) if vector is None else vector))


def with_entry(message: Any, key: str, value: Any) -> Any:
    return pmt.cons(pmt.dict_add(pmt.car(message), _symbol(key), to_pmt(value)), pmt.cdr(message))


def unpack(message: Any) -> tuple[dict[str, Any], np.ndarray]:
    """The metadata and the vector. Raises ArraycalError if the message is no PDU."""
    if not pmt.is_pair(message) or not pmt.is_uniform_vector(pmt.cdr(message)):
        raise ArraycalError("it is not a PDU (a pair of metadata and a vector)")
    metadata = from_pmt(pmt.car(message))
    vector = from_pmt(pmt.cdr(message))
    if not isinstance(metadata, dict) or vector is None:
        raise ArraycalError("its metadata are not a dictionary, or its vector has an odd type")
    return metadata, vector


def from_pmt(value: Any, depth: int = 0) -> Any:
    """The Python value of a PMT, or None for anything that `to_pmt` does not make."""
    if pmt.is_symbol(value):
        try:
            return pmt.symbol_to_string(value)
        except UnicodeDecodeError:
            return None
    if pmt.is_integer(value):
        return pmt.to_long(value)
    if pmt.is_real(value):
        return pmt.to_double(value)
    if pmt.is_uniform_vector(value):
        for dtype, kind in _VECTORS.items():
            if getattr(pmt, f"is_{kind}vector")(value):
                return np.array(getattr(pmt, f"{kind}vector_elements")(value), dtype)
    if pmt.is_bool(value):
        return pmt.to_bool(value)
    if pmt.is_uint64(value):
        return pmt.to_uint64(value)
    if depth < _DEEPEST and pmt.is_tuple(value):
        return tuple(from_pmt(pmt.tuple_ref(value, k), depth + 1) for k in range(pmt.length(value)))
    return _dictionary(value, depth) if depth < _DEEPEST else None


def _dictionary(value: Any, depth: int) -> dict[str, Any] | None:
    result = {}
    for _ in range(_MOST_KEYS):
        if not pmt.is_pair(value):
            break
        item = pmt.car(value)
        value = pmt.cdr(value)
        if not pmt.is_pair(item) or not pmt.is_symbol(pmt.car(item)):
            return None
        result[from_pmt(pmt.car(item))] = from_pmt(pmt.cdr(item), depth + 1)
    return result if pmt.is_null(value) else None
