# SPDX-License-Identifier: GPL-3.0-or-later
"""Measurements stored as matrices: which variable holds what, and in which order of axes."""

import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.files import columns, containers
from arraycal.files.containers import Arrays
from arraycal.files.measured import Measured
from arraycal.files.reading import ReadOptions
from arraycal.support import checks
from arraycal.text.touchstone import read_touchstone

AXES = ("rx", "tx", "frequency", "sounding")
_NOISE_NAME = "noisevar"


def reader(load: Callable[[Any], Arrays]) -> Callable[[Path, ReadOptions], Measured]:
    def read(path: Path, options: ReadOptions) -> Measured:
        return _measured(containers.read_arrays(path, load), path, options)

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
        _refuse_phase(name, arrays[name], key, value)
        if axis is None and Y.ndim > 2:
            _refuse_frequencies(name, Y.shape[2], key, value)
    if unused:
        log = logging.getLogger("arraycal")
        log.warning("%s: variables not used: %a", path, checks.listed(unused))
    return Measured.of_matrix(Y, noise_var, freq_hz)


def _refuse_phase(name: str, Y: np.ndarray, other: str, value: np.ndarray) -> None:
    if not np.iscomplexobj(Y) and value.shape == Y.shape:
        raise ArraycalError(
            f"{name} is real, and {other} may hold its phase or its imaginary part: save one "
            "complex matrix"
        )


def _refuse_frequencies(name: str, bins: int, other: str, value: np.ndarray) -> None:
    fits = bins > 1 and value.shape == (bins,) and not np.iscomplexobj(value)
    if fits and (np.diff(value) > 0).all():
        raise ArraycalError(
            f"{other} may hold the frequencies of {name}. Name it freq_hz; or if that axis "
            "counts soundings, say so with --axes rx,tx,sounding"
        )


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
    found = [
        key
        for key in arrays
        if key != name
        and re.fullmatch(pattern, _plain(key))
        and name.startswith(key[: key.rfind(".") + 1])
    ]
    return max(
        found,
        key=lambda key: (key.count("."), arrays[key].size, _plain(key) == "freqhz"),
        default=None,
    )


def _plain(name: str) -> str:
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
