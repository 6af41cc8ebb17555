# SPDX-License-Identifier: GPL-3.0-or-later
"""Sounding sequences: equal tones with an empty DC bin, phased for a low crest factor.

Recordings depend on these exact sequences. NumPy keeps the stream of RandomState fixed for ever.
"""

import functools

import numpy as np
from scipy import fft

_ROUNDS = 30
_CLIP = 1.03
# Overshooting the clip, and momentum, reach in 30 rounds what plain clipping does in hundreds.
_OVERSHOOT = 1.5
_MOMENTUM = 0.9


@functools.lru_cache(maxsize=4096)
def tone_phasors(number: int, period: int, half_tones: int) -> np.ndarray:
    """Unit phasors for tones -half_tones to half_tones of a sequence with that period; 0 at DC.

    Different numbers give unrelated sequences, so a slot cannot be taken for another, and a
    transmitter that leaks into the wrong receiver shows as noise rather than as a gain. Random
    phases are improved by clipping the waveform, at twice the rate, and restoring the spectrum.
    """
    tones = np.arange(-half_tones, half_tones + 1)
    phasors = np.exp(2j * np.pi * np.random.RandomState(number).random_sample(len(tones)))
    spectrum = np.zeros(2 * period, complex)
    previous = phasors
    for _ in range(_ROUNDS):
        spectrum[tones] = (phasors + _MOMENTUM * (phasors - previous)) * (tones != 0)
        waveform = fft.ifft(spectrum, norm="forward") / np.sqrt(2 * half_tones)
        excess = waveform - waveform / np.maximum(abs(waveform) / _CLIP, 1)
        previous = phasors
        phasors = fft.fft(waveform - _OVERSHOOT * excess)[tones]
        phasors /= abs(phasors)
    phasors[half_tones] = 0
    phasors.flags.writeable = False
    return phasors
