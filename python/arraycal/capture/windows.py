# SPDX-License-Identifier: GPL-3.0-or-later
"""What a batch of windows shows: each look's gain, delay and noise, and each window's health."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from arraycal.algebra.threads import one_blas_thread
from arraycal.capture.listening import Batch
from arraycal.sounding import correlator
from arraycal.sounding.schedule import Schedule

LARGEST_SAMPLE = 1e12
"""Anything larger counts as infinite: its square would overflow in single precision."""
DETECTED_SNR = 25.0
_SEGMENTS = 16
_STEP_CHI2 = 60.0
"""Of 15 complex degrees of freedom: noise exceeds it once in 10^12 windows."""
_STEP_SIZE = 0.1
_ECHO_LEVEL = 0.85


class Looks(NamedTuple):
    """One entry for each look. The last five are those of its window."""

    y: np.ndarray
    """Shape (looks, bins), with the look's own delay taken out."""
    noise_var: np.ndarray
    delay: np.ndarray
    detected: np.ndarray
    turn: np.ndarray
    """The phase's slope in time, in radians a sample."""
    turn_weight: np.ndarray
    """Its inverse variance, shared among the window's looks."""
    disturbed: np.ndarray
    clipped: np.ndarray
    not_finite: np.ndarray


def band_edges(schedule: Schedule) -> np.ndarray:
    """Where each frequency bin starts among the tones that are not empty, and where the last ends."""
    return np.rint(np.linspace(0, 2 * schedule.half_tones, schedule.sounding.bins + 1)).astype(int)


def band_centres(schedule: Schedule) -> np.ndarray:
    """Of the bins, in cycles a sample."""
    edges = band_edges(schedule)
    sums = np.add.reduceat(np.delete(schedule.tones, schedule.half_tones), edges[:-1])
    return sums / np.diff(edges) / schedule.sequence_length


@one_blas_thread()
def analyse(batch: Batch, x: np.ndarray, full_scale: float | None) -> Looks:
    """`x` holds the batch's windows, shape (windows, samples), and is overwritten."""
    schedule = batch.schedule
    period, half = schedule.sequence_length, schedule.half_tones
    size = abs(x.view(np.float32))
    peak = size.max(axis=1)
    not_finite = ~(peak < LARGEST_SAMPLE)
    x[not_finite] = 0
    clipped = _flat_topped(size, peak) | (peak >= 0.99 * (full_scale or np.inf))

    spectrum = fft.fft(x)
    matcher = batch.matcher
    bins = _tone_bins(batch)
    if bins is None:
        cross = np.hstack([spectrum[:, -half:], spectrum[:, : half + 1]]) * matcher
    else:
        cross = spectrum[bins] * matcher

    profile = correlator.delay_profile(cross, period)
    height = profile.max(axis=1).astype(float)
    detected = height**2 > DETECTED_SNR * _energy(cross)
    delay = correlator.refine_delay(cross, correlator.peak_delay(profile), period)
    # The highest peak of noise is no delay. Weak looks take the delay of the others.
    delay[~detected] = np.median(delay[detected]) if detected.any() else 0.0
    advance = correlator.advance(delay, half, period)
    tones = cross * advance
    y = tones.sum(axis=1) / (2 * half)

    tones[:, half] = (tones[:, half - 1] + tones[:, half + 1]) / 2
    # Second differences along frequency keep the noise and cancel any response that is smooth.
    rough = _energy(np.diff(tones, 2)) / (6 * (2 * half - 1))
    power = abs(y).astype(float) ** 2
    tone_var = np.maximum(rough, 1e-12 * power)

    # Ripple left in the residual would pass for a frequency offset, so a strong look's model
    # follows the response, group by group of tones. It then absorbs a known share of any change.
    group, strong = min(max(period // 128, 4), 16), power > 10 * tone_var
    response = _group_means(tones, group)
    response[~strong] = (y * detected)[~strong, None]
    fitted = (advance * matcher).conj() * response
    fitted /= abs(matcher[0, 0]) ** 2
    model = np.zeros_like(spectrum)
    if bins is None:
        model[:, -half:], model[:, : half + 1] = fitted[:, :half], fitted[:, half:]
    else:
        model[bins] = fitted
    own = batch.window
    shown = 1 - np.bincount(own, strong) / np.bincount(own) / (group * schedule.codes)
    turn, turn_weight, disturbed = _gain_over_time(x, fft.ifft(model, overwrite_x=True), shown)

    edges = band_edges(schedule)
    if len(edges) == 2:
        bands = y[:, None].astype(complex)
        rivalled = detected & _has_rival(profile, height)
        tone_var = np.where(rivalled, 2 * half * abs(bands[:, 0]) ** 2, tone_var)
    else:
        if schedule.codes > 1:  # each comb lies a little beside the frequencies that all share
            shift = np.asarray(schedule.comb(batch.send)) / schedule.codes
            tones = tones - shift[:, None] * np.gradient(tones, axis=1)
        bands = np.add.reduceat(np.delete(tones, half, axis=1), edges[:-1], axis=1) / np.diff(edges)
    if schedule.codes > 1:
        bands *= np.exp(2j * np.pi * schedule.comb(batch.send) * delay / schedule.window)[:, None]

    return Looks(
        *(bands, tone_var[:, None] / np.diff(edges), delay, detected),
        *(turn[own], (turn_weight / np.bincount(own))[own]),
        *(disturbed[own], clipped[own], not_finite[own]),
    )


def _tone_bins(batch: Batch) -> tuple[np.ndarray, np.ndarray] | None:
    """Where each look's tones are in the windows' spectra; None if simply around DC."""
    schedule = batch.schedule
    if schedule.codes == 1:
        return None
    comb = np.asarray(schedule.comb(batch.send))
    return batch.window[:, None], schedule.codes * schedule.tones + comb[:, None]


def _group_means(tones: np.ndarray, group: int) -> np.ndarray:
    """Each tone replaced by the mean of its group. The last group takes the remainder."""
    starts = np.arange(0, tones.shape[1] - group + 1, group)
    counts = np.diff(starts, append=tones.shape[1])
    means = np.add.reduceat(tones, starts, axis=1) / counts.astype(np.float32)
    return np.repeat(means, counts, axis=1)


def _energy(x: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    flat = x.view(np.float32)
    return np.einsum("...k,...k->...", flat, flat).astype(float)


def _flat_topped(size: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Whether many values sit exactly at the peak, as no sequence and no coarse quantiser has."""
    flat = np.zeros(len(size), bool)
    ties = np.count_nonzero(size == peak[:, None], axis=1)
    for k in np.flatnonzero((ties >= 12) & (peak > 0)):
        near = np.count_nonzero(size[k] > 0.9 * peak[k]) - ties[k]
        flat[k] = 2 * ties[k] > near and size[k][size[k] > 0].min() < peak[k] / 16
    return flat


def _has_rival(profile: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Whether an echo is so nearly as strong that the other direction may have picked it."""
    rival = np.zeros(len(profile), bool)
    strong = profile > (_ECHO_LEVEL * height).astype(np.float32)[:, None]
    for k in np.flatnonzero(np.count_nonzero(strong, axis=1) > 1):
        rival[k] = np.count_nonzero(strong[k] & ~np.roll(strong[k], 1)) > 1
    return rival


def _gain_over_time(
    x: np.ndarray, model: np.ndarray, shown: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each window's phase slope, its inverse variance, and whether the gain jumped within it.

    `shown` is the share of any change, and of the noise, that `model` leaves in the residual.
    """
    count, length = x.shape
    x -= model
    x -= x.mean(axis=1, keepdims=True)
    residual, model = x.reshape(count, _SEGMENTS, -1), model.reshape(count, _SEGMENTS, -1)
    energy = _energy(model) + 1e-300
    error = np.einsum("wsk,wsk->ws", model.conj(), residual) / energy
    total = energy.sum(axis=1)
    left = _energy(x) - (energy * abs(error) ** 2).sum(axis=1)
    noise = np.maximum(left, 1e-10 * total + 1e-200) / (length - _SEGMENTS) / shown**2
    error /= shown[:, None]

    time = (np.arange(_SEGMENTS) + 0.5) * (length / _SEGMENTS)
    time = time - (energy @ time / total)[:, None]
    phase = np.where((total > 200 * noise)[:, None], np.angle(1 + error), error.imag)
    leverage = (energy * time**2).sum(axis=1)
    turn = (energy * time * phase).sum(axis=1) / leverage

    steady = (1 + error) * np.exp(-1j * turn[:, None] * time)
    step = abs(steady - ((energy * steady).sum(axis=1) / total)[:, None])
    chi2 = (energy * step**2).sum(axis=1) / noise
    return turn, 2 * leverage / noise, (chi2 > _STEP_CHI2) & (step.max(axis=1) > _STEP_SIZE)
