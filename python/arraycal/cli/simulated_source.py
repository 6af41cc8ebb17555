# SPDX-License-Identifier: GPL-3.0-or-later
"""The flowgraph of `demo --mode rx`. Importing this needs GNU Radio."""

from typing import Any

import numpy as np
from gnuradio import analog, arraycal, blocks, gr
from gnuradio import filter as filters

from arraycal.cli.flowgraphs import Run
from arraycal.description.array import ArrayDescription, files_of
from arraycal.files import outputs
from arraycal.simulation.channel import Channel

_SOURCE_RMS = 0.1
_MOST_LATE, _LOOK_EVERY = 5000, 100_000
"""In samples."""


class CommonSource(Run):
    """Noise through a splitter into simulated receivers, whose streams start far apart.

    Attributes:
        channel, late: the truth: the receivers' chains, and the samples by which each is late.
    """

    def __init__(
        self, array: ArrayDescription, looks: int, save_path: str, snr_db: float, seed: int
    ) -> None:
        super().__init__(array)
        M, rate, size = array.antennas, array.sounding.sample_rate, gr.sizeof_gr_complex
        outputs.require_safe([(save_path, outputs.CALIBRATION)], files_of(array))
        self.channel = Channel.draw(array, snr_db, seed)
        self.late = np.random.default_rng([seed, 5]).integers(_MOST_LATE, size=M)
        self.estimator = self._publisher = arraycal.receiver_calibrator(
            M,
            rate,
            array.sounding.bins,
            reference=array.wiring.reference,
            period=_LOOK_EVERY / rate,
            save_path=save_path,
            tracking=array.tracking.dict(),
        )

        # The simulated chains hold for the sounded band only.
        taps = filters.firdes.low_pass(1, 1, array.sounding.bandwidth / 2, 0.02)
        pace = blocks.head(size, looks * _LOOK_EVERY) if looks else blocks.throttle(size, rate)
        receivers = arraycal.simulated_far_field(array, "uplink", 0, seed)
        self.graph.connect(
            _noise(_SOURCE_RMS, seed, M), filters.fft_filter_ccf(1, taps), pace, receivers
        )
        for m, late in enumerate(self.late.tolist()):
            noisy = blocks.add_cc()
            self.graph.connect(_noise(_SOURCE_RMS * 10 ** (-snr_db / 20), seed, m), (noisy, 1))
            self.graph.connect((receivers, m), blocks.delay(size, late), noisy, (self.estimator, m))

    def tally(self) -> str:
        return f"{self.progress()} looks at the source."

    def _monitor(self) -> Any:
        return arraycal.calibration_monitor(self.array.antennas)


def _noise(rms: float, seed: int, stream: int) -> Any:
    """To GNU Radio, the seed 0 means the time of day."""
    own_seed = int(np.random.default_rng([seed, 6, stream]).integers(1, 1 << 31))
    return analog.noise_source_c(analog.GR_GAUSSIAN, rms, own_seed)
