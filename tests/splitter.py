# SPDX-License-Identifier: GPL-3.0-or-later
"""Receivers on a common source, made with numpy alone."""

import numpy as np

from synthetic import gaussian


def received(seed, M=5, N=65536, snr_db=10, kind="noise", spread=3, band=1, centre=0):
    """Samples; beta and the delays against receiver 0. `spread` is the range of the delays."""
    rng = np.random.default_rng(seed)
    beta = np.exp(0.1 * rng.standard_normal(M) + 2j * np.pi * rng.random(M))
    delay = spread * (
        rng.permutation(np.linspace(0, 1, M)) + rng.uniform(-0.5, 0.5, M) / max(spread, 1)
    )
    size = 1 << int(np.log2(N + spread + 2) + 1)
    cycles, tone = np.fft.fftfreq(size), round(centre * size) / size
    source = {
        "noise": lambda: gaussian(rng, size),
        "tone": lambda: np.exp(2j * np.pi * tone * np.arange(size)),
        "qpsk": lambda: np.repeat(1j ** rng.integers(0, 4, size // 8), 8),
    }[kind]()
    spectrum = np.fft.fft(source) * (abs(cycles - centre) <= band / 2)
    spectrum /= np.sqrt(np.mean(abs(spectrum) ** 2) / size)
    heard = np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.outer(delay, cycles)))[:, :N]
    x = beta[:, None] * heard + gaussian(rng, M, N) * 10 ** (-snr_db / 20)
    beta = beta * np.exp(-2j * np.pi * tone * delay * (kind == "tone"))
    return (0.1 * x).astype(np.complex64), beta / beta[0], delay - delay[0]


def kinds(calibration):
    return {finding.kind: finding.antennas for finding in calibration.findings}
