# SPDX-License-Identifier: GPL-3.0-or-later
"""Joining the two receptions of each row in a mirrored sounding.

They lie equally far before and after the middle, so any steady change cancels in their mean.
"""

import numpy as np

from arraycal.core import thresholds

_TINY = 1e-200


def align_mirrored(
    y: np.ndarray, noise_var: np.ndarray, in_window: np.ndarray, span: np.ndarray, window: int
) -> tuple[np.ndarray, np.ndarray]:
    """Turns the receptions `y`, shape (R, 2, F), to their mean phase, in place.

    `in_window` is each row's slope of phase within its windows, and `span` the samples between
    them.

    Returns:
        The slope of log y, per sample; and its variance beyond noise, where a row is unsteady.
    """
    # A bin that an interferer falls in counts for little.
    weight = 1 / (noise_var.sum(axis=1) + _TINY)
    weight /= weight.mean(axis=1, keepdims=True)
    early, late = y[:, 0], y[:, 1]
    power = (weight[:, None] * abs(y) ** 2).sum(axis=2)
    noise = (weight[:, None] * noise_var).sum(axis=2)
    snr = (power * y.shape[2] / (noise + _TINY)).min(axis=1)
    has_phase = snr > thresholds.DETECTED_SNR * y.shape[2]

    # The windows' own slope says how many whole turns lie between them, if it is beyond doubt.
    # var(slope) = 12 var(phase) / window^2, for the mean phase of the two
    phase_var = 1 / (4 * snr + 1e-3) + thresholds.USUAL_WANDER**2 / 2
    doubt = 9 * 12 * phase_var / window**2
    expected = span * in_window * np.maximum(1 - doubt / (in_window**2 + 1e-100), 0)
    product = (weight * late * early.conj()).sum(axis=1)
    surprise = np.angle(product * np.exp(-1j * expected)) * has_phase
    turn = expected * has_phase + surprise
    y *= np.exp(0.5j * np.stack([turn, -turn], axis=1))[..., None]

    growth = np.log((power[:, 1] + _TINY) / (power[:, 0] + _TINY)) / 2
    step = np.ptp(np.sqrt(power), axis=1) ** 2  # (|late| - |early|)^2
    is_large = step > thresholds.UNEVEN_POWER * power.max(axis=1)
    is_uneven = is_large & (step > thresholds.UNEVEN_SNR * noise.sum(axis=1))
    is_ambiguous = abs(surprise) > np.pi / 2  # near half a turn, the mean phase could be either
    excess_var = np.minimum(growth**2 + surprise**2, 4) * (is_uneven | is_ambiguous)
    return (growth * has_phase + 1j * turn) / span, excess_var
