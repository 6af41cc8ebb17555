# SPDX-License-Identifier: GPL-3.0-or-later
"""What receivers do to a source beyond a gain and a delay: compression, an image, coarse steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from arraycal.common_source.finding_source import Candidate
from arraycal.common_source.lags import Streams
from arraycal.common_source.source_fit import SourceFit
from arraycal.core import catalogue
from arraycal.core.findings import Finding, found
from arraycal.core.gains import DB_PER_NEPER
from arraycal.core.observation import Along, Residuals

_LEAST_SPREAD = 0.02
"""Of the variance of u. Gaussian noise has 0.19, and a constant envelope shows no compression."""
_NOISE_MARGIN = 1.5
"""The segments' taper, and noise that is not white, make a fit more uncertain than its formula."""
_CLEAR_IMAGE = 15.0
"""Of an image's power over the variance of its estimate."""
_NOTABLE_IMAGE_DB = -25.0
_NOTABLE_STEPS = 0.03
"""The rms error of a gain from coarse samples, 0.26 dB, that is worth a note."""
_FEW_LEVELS, _GLANCE = 16, 2048
_NOISELESS = 1e4
_ONE_BIT_PHASE = np.radians(2.5)
"""rms. By the arcsine law, one bit draws the phase between two receivers up to 4 degrees aside."""


class Distortion(NamedTuple):
    """Of each receiver that hears the source, against the others.

    Attributes:
        by_amplitude: the log gain that it loses to the source, and to a foreign line.
        coarse: the variance of its log gain if its samples have few levels, shape (2, m).
    """

    by_amplitude: Residuals
    coarse: np.ndarray
    notes: list[Finding]


def find_distortion(fit: SourceFit, streams: Streams, lines: Sequence[Candidate]) -> Distortion:
    """Each receiver is compared with the beam b, the best estimate of the source.

    What a linear receiver adds to b is independent of b, whatever kind of signal that is. One that
    compresses adds a multiple of b u, with u = log(1 + |b|^2). An image is a multiple of conj(b).
    `lines` are foreign ones, the strongest first.
    """
    snr, m = fit.factor.snr, len(fit.receivers)
    share = snr / snr.sum()
    with_receivers, gram = _products(fit, share)
    (bb, bw), (_, ww) = gram.real
    with_b, with_w, with_mirror = with_receivers.T
    noise = _NOISE_MARGIN / (snr * (1 - share))  # of a receiver less the others, in one bin

    # gain = mean gain + slope (u - mean u), and a small signal has u = 0.
    mean_u = bw / bb
    spread = max(ww / bb - mean_u**2, 1e-12)
    slope = (with_w - mean_u * with_b) / (bb * spread)
    slope = (slope - share @ slope) / (1 - share)
    variance = np.tile((noise * mean_u**2 / (2 * bb * spread))[:, None], (2, 1, 1))
    # Two receivers do not know their shares, so that an envelope which noise makes would mislead.
    is_told = spread > max(_LEAST_SPREAD, 2 / snr.sum() * (m == 2))
    redundancy = np.full(variance.shape, float(is_told))
    # Noise and other signals drive a receiver too.
    drive = fit.spectra.power[:, fit.receivers].sum(axis=0) / abs(fit.factor.gain) ** 2
    drive = drive[:, None] / fit.bins.sum()
    small_signal, variance = -mean_u * slope[:, None] * drive, variance * drive**2
    if lines and not fit.is_line:
        lost, lost_variance = _lost_to_line(fit, share, lines[0].bins)
        small_signal = np.column_stack([small_signal, lost])
        variance = np.dstack([variance, np.tile(lost_variance, (2, 1))])
        redundancy = np.dstack([redundancy, np.ones((2, m))])
    coarse = np.transpose(list(map(_coarseness, (streams.samples[k] for k in fit.receivers), snr)))
    is_coarse = coarse[0] > _NOTABLE_STEPS**2
    variance += coarse[0].max()  # few levels compress by design
    by_amplitude = Residuals(small_signal, variance, redundancy, Along.AMPLITUDE, fit.receivers)

    image = with_mirror / bb
    usual = image[::-1] if m == 2 else np.median(image.real) + 1j * np.median(image.imag)
    power = abs(image - usual) ** 2
    has_image = power > np.maximum(_CLEAR_IMAGE * noise / bb, 10 ** (_NOTABLE_IMAGE_DB / 10))

    notes = []
    if has_image.any():
        db = 10 * np.log10(power[has_image].max())
        notes.append(found(catalogue.IQ_IMAGE, fit.receivers[has_image], db=db))
    if is_coarse.any():
        db = DB_PER_NEPER * np.sqrt(coarse[0].max())
        notes.append(found(catalogue.FEW_BITS, fit.receivers[is_coarse], db=db))
    return Distortion(by_amplitude, coarse, notes)


def _lost_to_line(fit: SourceFit, share: np.ndarray, line: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log gain that each receiver loses to a foreign line, and its variance.

    A receiver that the line drives into compression mirrors the source about it. To third order,
    that mirror is half as large as the loss.
    """
    to_source = (fit.turn / fit.factor.gain).T[:, None]
    mirror, energy = np.zeros(len(share), complex), 0.0
    for x in fit.spectra.in_runs(fit.receivers):
        x = x * to_source
        beam = np.tensordot(share, x, 1) * fit.bins
        rest, source = fft.ifft((x - beam) * ~line), fft.ifft(beam)
        twice_its_phase = np.exp(2j * np.angle(fft.ifft(x * line)))
        mirror += (rest * source * twice_its_phase.conj()).sum(axis=(1, 2))
        energy += np.vdot(source, source).real
    return -2 * mirror / energy, 2 * _NOISE_MARGIN / (fit.factor.snr * energy * len(line))


def _products(fit: SourceFit, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each receiver with b, w = b u and conj(b), (m, 3); and of b and w together, (2, 2)."""
    spectra, size = fit.spectra, len(fit.bins)
    to_source = (fit.turn / fit.factor.gain).T.astype(np.complex64)
    to_beam = to_source * (share[:, None] * fit.bins).astype(np.float32)
    # In time, the source has the power window^2 * (bins that hold it) / size^2 / mean(window^2).
    window = spectra.window**2 / np.mean(spectra.window**2)
    to_unit_power = (size**2 / (fit.bins.sum() * window)).astype(np.float32)

    with_receivers, gram = np.zeros((len(share), 3), complex), np.zeros((2, 2), complex)
    for x in spectra.in_runs(fit.receivers):
        beam = np.einsum("mkf,mf->kf", x, to_beam)
        in_time = fft.ifft(beam)
        in_time *= np.log1p((in_time.real**2 + in_time.imag**2) * to_unit_power)
        weighted = fft.fft(in_time, overwrite_x=True) * fit.bins
        patterns = np.stack([beam.conj(), weighted.conj(), beam[:, ::-1]]).reshape(3, -1)
        with_receivers += (x * to_source[:, None]).reshape(len(x), -1) @ patterns.T
        gram += [[np.vdot(a, b) for b in (beam, weighted)] for a in (beam, weighted)]
    return with_receivers, gram


def _coarseness(samples: np.ndarray, snr: float) -> np.ndarray:
    """The variance, shape (2,), of the log gain of a receiver whose samples have few levels."""
    values = np.ascontiguousarray(samples[:_GLANCE]).view(np.float32)[::2]
    levels, counts = np.unique(values, return_counts=True)
    if not 1 < len(levels) <= _FEW_LEVELS or snr > _NOISELESS:  # a perfect signal has few too
        return np.zeros(2)
    # Gaussian noise of which the share p saturates passes with the gain 1 - p (Bussgang).
    saturated = (counts[0] + counts[-1]) / len(values)
    # If it is s steps rms, the steps add up to 2 exp(-2 pi^2 s^2).
    in_steps = values.std() / np.diff(levels).min()
    error = -np.log(max(1 - saturated, np.exp(-1))) + 2 * np.exp(-2 * (np.pi * in_steps) ** 2)
    return np.array([error, _ONE_BIT_PHASE * min(error, 1)]) ** 2
