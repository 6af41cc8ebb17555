# SPDX-License-Identifier: GPL-3.0-or-later
"""From the looks of one sounding to its measurement, or to the reason for dropping it."""

import numpy as np
from scipy import special

from arraycal.capture import reasons
from arraycal.capture.events import Dropped, Sounding
from arraycal.capture.listening import Listening
from arraycal.capture.sums import DETECTED_SNR, median
from arraycal.capture.windows import Analyser, Looks
from arraycal.core.findings import Finding
from arraycal.core.measurement import Measurement
from arraycal.diagnosis.wording import clipping

_SIGNIFICANT = 4.5**2
_FALSE_ALARM = 1e-9
_MEMORY = 0.99
_ENOUGH_SNR = 1000.0


class Assembler:
    """Attributes:
    offset_hz: the frequency offset of the links, where it stands out from the noise.
    """

    def __init__(self, listening: Listening, analyser: Analyser) -> None:
        self._listening, self._schedule = listening, listening.schedule
        self._cycles = analyser.cycles
        schedule = self._schedule
        self._time = listening.offset + schedule.window / 2 - schedule.middle
        # The estimator takes rows as independent, and would average a shared error away.
        degree = np.bincount(schedule.wiring.directed[:, 0])
        self._leverage = 2 * np.minimum(degree[listening.rx], degree[listening.tx]) * self._time**2
        # An offset also leaks each comb into its neighbours, which biases the estimate.
        self._accuracy = 0.02 if schedule.codes == 1 else 0.08
        freq_hz = (schedule.sounding.frequency or 0.0) + self._cycles * schedule.rate
        y = np.zeros((len(listening.pairs), len(freq_hz)))
        M, (rx, tx) = schedule.wiring.antennas, listening.pairs.T
        self._blank = Measurement(M, rx, tx, y, None, freq_hz if len(freq_hz) > 1 else None)
        self._turn = self._turn_weight = 0.0
        self.offset_hz = 0.0

    def assemble(self, start: int, looks: Looks) -> Sounding | Dropped:
        listening, schedule = self._listening, self._schedule
        seen = looks.detected & listening.wired
        delay = median(looks.delay[seen])
        if (finding := self._fault(looks, seen)) is not None:
            return Dropped(start, finding)

        y, noise_var = self._without_frequency_offset(looks)
        own_delay = np.where(looks.detected, looks.delay - delay, 0)
        wideband = len(self._cycles) > 1
        if wideband:
            y = y * np.exp(-2j * np.pi * np.outer(own_delay, self._cycles))
        rows = listening.looks
        y, noise_var = y[rows], noise_var[rows]
        if schedule.mirrored and (finding := self._align_looks(y, noise_var)) is not None:
            return Dropped(start, finding)
        count, bins = rows.shape[1], slice(None) if wideband else 0
        measurement = self._blank.refilled(
            y.sum(axis=1)[:, bins] / count,
            noise_var.sum(axis=1)[:, bins] / count**2,
            delay_s=own_delay[rows].sum(axis=1) / (count * schedule.rate),
            subbands=None if wideband else looks.subbands[rows].sum(axis=1) / count,
        )
        return Sounding(start, delay, measurement)

    def _fault(self, looks: Looks, seen: np.ndarray) -> Finding | None:
        listening, prefix = self._listening, self._schedule.prefix
        rx, tx = listening.rx, listening.tx
        if looks.not_finite.any():
            return reasons.not_finite(np.unique(rx[looks.not_finite]))
        if (looks.clipped & listening.wired).any():
            return clipping(np.unique(rx[looks.clipped & listening.wired]))
        if not seen.any():
            snr = abs(looks.y.sum(axis=1)) ** 2 / (looks.noise_var.sum(axis=1) + 1e-300)
            of_noise = special.gammainccinv(listening.wired.sum(), _FALSE_ALARM)
            # The margin is for the error of noise_var.
            return reasons.missing() if snr[listening.wired].sum() < 1.1 * of_noise else None
        if (apart := seen & (abs(looks.delay) > prefix)).any():
            if apart[seen].all():
                return reasons.missing()
            spread = np.ptp(looks.delay[seen])
            return reasons.misaligned(rx[apart], tx[apart], spread, prefix)
        if (disturbed := looks.disturbed & seen).any():
            return reasons.disturbed(rx[disturbed], tx[disturbed])
        return None

    def _without_frequency_offset(self, looks: Looks) -> tuple[np.ndarray, np.ndarray]:
        """Turns each look back to the middle of the sounding.

        An offset gives each slot its own phase, which would pass for a transmitter's gain. Its
        estimate is noisy, so it is used only when it is significant, and then widens the errors.
        """
        weight = looks.turn_weight * looks.detected
        total = weight.sum()
        if total == 0:
            return looks.y, looks.noise_var
        turn = weight @ looks.turn / total
        # Earlier soundings help when this one is noisy. Beyond that, what limits the estimate
        # is the chains' ripple, which does not average out.
        enough = _ENOUGH_SNR * looks.detected.sum() * self._schedule.window**3 / 6
        earlier = min(self._turn_weight * _MEMORY, max(enough - total, 0))
        if (turn - self._turn) ** 2 * earlier * total > _SIGNIFICANT * (earlier + total):
            earlier = 0.0
        self._turn = (earlier * self._turn + total * turn) / (earlier + total)
        self._turn_weight = earlier + total
        significant = self._turn**2 * self._turn_weight > _SIGNIFICANT
        applied = self._turn if significant else 0.0
        self.offset_hz = applied * self._schedule.rate / (2 * np.pi)

        own = (looks.turn - applied) ** 2
        doubt = significant / self._turn_weight + (self._accuracy * applied) ** 2
        doubt = doubt + own * (own * weight > 1.5 * _SIGNIFICANT)
        if not doubt.any():
            return looks.y, looks.noise_var
        y = looks.y * np.exp(-1j * applied * self._time)[:, None]
        if self._schedule.mirrored:
            return y, looks.noise_var
        return y, looks.noise_var + (doubt * self._leverage)[:, None] * abs(y) ** 2

    def _align_looks(self, y: np.ndarray, noise_var: np.ndarray) -> Finding | None:
        """Turns the two looks of each row, shape (R, 2, F), to their mean phase, in place.

        They lie equally far before and after the middle, so any steady offset cancels.
        """
        power = (abs(y) ** 2).sum(axis=2)
        snr = power / (noise_var.mean(axis=2) + 1e-300)
        strong = snr.min(axis=1) > DETECTED_SNR * y.shape[2]
        turn = np.angle((y[:, 1] * y[:, 0].conj()).sum(axis=1)) * strong
        y *= np.exp(0.5j * np.stack([turn, -turn], axis=1))[..., None]
        step = np.ptp(np.sqrt(power), axis=1) ** 2
        uneven = (step > 0.02 * power.max(axis=1)) & (step > 40 * noise_var.sum(axis=(1, 2)))
        wired = self._listening.wired[self._listening.looks[:, 0]]
        faulty = (uneven | (abs(turn) > np.pi / 2)) & wired
        return reasons.disturbed(*self._listening.pairs[faulty].T) if faulty.any() else None
