# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibration of one side of an array from a matrix."""

from typing import Any

import numpy as np

from arraycal.calibrating.looks import solve_look, with_budget
from arraycal.common_source.covariance import look_at_covariance
from arraycal.common_source.packets import combine_packets
from arraycal.common_source.paths import checked_paths
from arraycal.core.calibration import Calibration
from arraycal.core.measurement import frequencies, is_covariance
from arraycal.errors import ArraycalError
from arraycal.estimation.modes import ONE_WAY
from arraycal.support import checks, limits
from arraycal.support.threads import one_blas_thread


@one_blas_thread()
def estimate_one_way(
    Y: Any,
    side: str = "rx",
    h: Any = 1,
    noise_var: Any = None,
    freq_hz: Any = None,
    reference: int = 0,
    *,
    snapshots: int | None = None,
) -> Calibration:
    """The gains of receivers on common sources, or of transmitters at common probes.

    The other side's gains are unknown. So its K members may be the packets of one source, each
    with its own phase and timing, a source at K bearings, or the other side of a radar.

    Args:
        Y: Y[rx, tx] or Y[rx, tx, frequency], of any shape, with NaN where nothing was measured.
            A vector has one value for each of the M antennas. A Hermitian matrix with a positive
            diagonal is taken for a covariance.
        side: "rx" finds `beta` for the rows, and "tx" finds `alpha` for the columns.
        h: the paths: one value, one for each antenna, shaped like Y or its first two axes, or
            (M, F). See `splitter_paths` and `free_space_paths`.
        noise_var: the variance of Y, in any of those shapes. Without it, it is found from the
            disagreement among the K.
        freq_hz: the F frequencies. Without them the third axis holds unrelated trials.
        reference: the antenna that the others are measured against.
        snapshots: of a covariance, how many independent samples it is the mean of. Without it,
            error bars need four antennas or more.

    Returns:
        Coefficients of shape (M,), or (M, F) if Y has a frequency axis.

    Raises:
        ArraycalError: if a shape is wrong, a value is infinite, or nothing was measured.

    >>> packets = np.outer([1, 1j, -1], [0.5, 2j])
    >>> np.angle(estimate_one_way(packets).beta[1], deg=True).round(6).item()
    90.0
    """
    checks.one_of("side", side, list(ONE_WAY))
    given = checks.array("Y", Y)
    if given.ndim not in (1, 2, 3) or given.size == 0:
        raise ArraycalError(
            f"Y must be Y[rx, tx] or Y[rx, tx, frequency], not of shape {given.shape}"
        )
    checks.whole("the number of measured values", given.size, 1, limits.MEASURED_VALUES)
    Z = _by_antenna("Y", given, given.shape, side)
    M, _, bins = Z.shape
    own_axis = "rows" if side == "rx" else "columns"
    checks.whole(f"the number of {own_axis} of Y", M, 2, limits.ANTENNAS - 1)
    reference = checks.whole("the reference", reference, 0, M - 1)
    if np.isnan(Z).all() or (abs(Z) > 1e60).any():
        raise ArraycalError("Y holds nothing but NaN, or a value that is infinite or absurd")
    paths = _by_antenna("h", checked_paths(h), given.shape, side)
    noise = None
    if noise_var is not None:
        stated = checks.array("noise_var", noise_var, float)
        noise = _by_antenna("noise_var", stated, given.shape, side)
        if not np.all(np.isnan(Z) | ((noise >= 0) & (noise < 1e120))):
            raise ArraycalError("noise_var must be finite and not negative wherever Y is measured")

    if is_covariance(Z) and paths.shape[1] == 1:
        snapshots = None if snapshots is None else checks.whole("snapshots", snapshots, 1)
        # R[p, q] = h[p] beta[p] conj(h[q] beta[q])
        look = look_at_covariance(Z / (paths * paths.conj().swapaxes(0, 1)), snapshots)
    else:
        look = combine_packets(Z, paths, noise)
    solved, parts = solve_look(look, side, reference, frequencies(freq_hz, bins), given.ndim == 3)
    return with_budget(solved, parts)


def _by_antenna(name: str, values: np.ndarray, shape: tuple[int, ...], side: str) -> np.ndarray:
    """With the axes antenna, other side and frequency, of which any may have the length 1."""
    own = 1 if side == "tx" and len(shape) > 1 else 0
    if values.shape in ((), (shape[own],)):
        return values.reshape(-1, 1, 1)
    fits = all(n in (1, whole) for n, whole in zip(values.shape, shape, strict=False))
    if fits and 2 <= values.ndim <= len(shape):
        return np.atleast_3d(values).swapaxes(0, own)
    if len(shape) == 3 and values.shape == (shape[own], shape[2]):
        return values[:, None]
    raise ArraycalError(
        f"{name} must be one value, one for each of the {shape[own]} antennas, or shaped like Y, "
        f"{shape}; its shape is {values.shape}"
    )
