# SPDX-License-Identifier: GPL-3.0-or-later
"""Many receivers are compared in blocks. `benchmarks/footprint.py` does this at full size."""

import tracemalloc

import numpy as np
import pytest

import arraycal as ac
from arraycal.calibrating import receivers
from arraycal.common_source import spectra

M, N = 32, 1 << 17


@pytest.mark.parametrize(("unit", "order", "bins"), [(0.1, "C", 1), (3000, "F", 8)])
def test_the_samples_are_not_copied_and_blocks_leave_no_trace(unit, order, bins, monkeypatch):
    x = np.random.default_rng(0).standard_normal((M + 1, 2 * N), np.float32).view(np.complex64)
    beta = np.exp(1j * np.arange(M))
    heard = [b * np.roll(x[M], 7 * m) + 0.3 * x[m] for m, b in enumerate(beta)]
    samples = unit * np.array(heard, np.complex64, order=order)
    monkeypatch.setattr(spectra, "_VALUES_AT_ONCE", 1 << 30)
    at_once = ac.estimate_receivers(samples, bins=bins)

    # The samples are a 32nd of the most that is promised, and so are these.
    monkeypatch.setattr(spectra, "_VALUES_AT_ONCE", 1 << 14)
    monkeypatch.setattr(spectra, "_SAMPLES_AT_ONCE", spectra._SAMPLES_AT_ONCE // 32)
    monkeypatch.setattr(receivers, "_LARGEST_COPY", receivers._LARGEST_COPY // 32)
    tracemalloc.start()
    in_blocks = ac.estimate_receivers(samples, bins=bins)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < 0.75 * samples.nbytes
    np.testing.assert_allclose(in_blocks.beta, at_once.beta, rtol=1e-5)
    np.testing.assert_allclose(in_blocks.beta_std, at_once.beta_std, rtol=1e-3)
    np.testing.assert_allclose(1 / in_blocks.weights("rx"), beta, rtol=0.02)
    np.testing.assert_allclose(in_blocks.delay_s("beta"), 7 * np.arange(M), atol=0.01)
