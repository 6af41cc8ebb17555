# SPDX-License-Identifier: GPL-3.0-or-later
"""From the receptions of one sounding to its measurement, or to the reason for dropping it."""

import numpy as np
from scipy import special

from arraycal.capture.carrier_offset import CarrierOffset
from arraycal.capture.events import Dropped, Sounding
from arraycal.capture.receive_plan import ReceivePlan
from arraycal.capture.sums import median
from arraycal.capture.windows import Analyser, Receptions
from arraycal.core import catalogue, thresholds
from arraycal.core.findings import Finding, edge_names, found
from arraycal.core.measurement import Measurement

_TINY = 1e-300


class Assembler:
    """Attributes:
    offset: the frequency offset of the links.
    """

    def __init__(self, plan: ReceivePlan, analyser: Analyser) -> None:
        self._plan, self._schedule, self._cycles = plan, plan.schedule, analyser.cycles
        self._wideband = len(self._cycles) > 1
        freq_hz = (plan.schedule.sounding.frequency or 0.0) + self._cycles * plan.schedule.rate
        rx, tx = plan.pairs.T
        y = np.zeros((len(rx), len(freq_hz)))
        antennas = plan.schedule.wiring.antennas
        self._blank = Measurement(antennas, rx, tx, y, None, freq_hz if self._wideband else None)
        self.offset = CarrierOffset(plan)

    def assemble(self, start: int, receptions: Receptions) -> Sounding | Dropped:
        seen = receptions.detected & self._plan.wired
        if (finding := self._fault(receptions, seen)) is not None:
            return Dropped(start, finding)
        y, noise_var = self.offset.remove(receptions)

        # Only the delay that all links share is taken out of a response across the band.
        common_delay = median(receptions.delay[seen])
        own_delay = np.where(receptions.detected, receptions.delay - common_delay, 0)
        if self._wideband:
            y = y * np.exp(-2j * np.pi * np.outer(own_delay, self._cycles))

        # A row of the measurement is the mean of its one or two receptions.
        rows = self._plan.receptions
        count = rows.shape[1]
        y, noise_var = y[rows], noise_var[rows]
        if self._schedule.mirrored and (finding := self._align_mirrored(y, noise_var)) is not None:
            return Dropped(start, finding)
        bins = slice(None) if self._wideband else 0
        measurement = self._blank.refilled(
            y.sum(axis=1)[:, bins] / count,
            noise_var.sum(axis=1)[:, bins] / count**2,
            delay_s=own_delay[rows].sum(axis=1) / (count * self._schedule.rate),
            subbands=None if self._wideband else receptions.subbands[rows].sum(axis=1) / count,
        )
        return Sounding(start, common_delay, measurement)

    def _fault(self, receptions: Receptions, seen: np.ndarray) -> Finding | None:
        """Why the sounding cannot be used. `seen` marks the wired receptions that were detected."""
        rx, tx, prefix = self._plan.rx, self._plan.tx, self._schedule.prefix
        if receptions.not_finite.any():
            return found(catalogue.NOT_FINITE, np.unique(rx[receptions.not_finite]))
        if (clipped := receptions.clipped & self._plan.wired).any():
            return found(catalogue.CLIPPING, np.unique(rx[clipped]))
        if not seen.any():
            return found(catalogue.MISSING_SOUNDING) if self._is_noise(receptions) else None
        if (apart := seen & (abs(receptions.delay) > prefix)).any():
            if apart[seen].all():
                return found(catalogue.MISSING_SOUNDING)
            spread = np.ptp(receptions.delay[seen])
            return _on_edges(
                catalogue.MISALIGNED, rx[apart], tx[apart], samples=spread, prefix=prefix
            )
        if (disturbed := receptions.disturbed & seen).any():
            return _on_edges(catalogue.DISTURBED, rx[disturbed], tx[disturbed])
        return None

    def _is_noise(self, receptions: Receptions) -> bool:
        """For noise each SNR is a unit exponential variable, and their sum a gamma variable."""
        wired = self._plan.wired
        snr = abs(receptions.y.sum(axis=1)) ** 2 / (receptions.noise_var.sum(axis=1) + _TINY)
        limit = special.gammainccinv(wired.sum(), thresholds.EMPTY_SOUNDING_FALSE_ALARM)
        return bool(snr[wired].sum() < thresholds.NOISE_MARGIN * limit)

    def _align_mirrored(self, y: np.ndarray, noise_var: np.ndarray) -> Finding | None:
        """Turns the two receptions of each row, shape (R, 2, F), to their mean phase, in place.

        They lie equally far before and after the middle, so any steady offset cancels.
        """
        early, late = y[:, 0], y[:, 1]
        power = (abs(y) ** 2).sum(axis=2)
        snr = power / (noise_var.mean(axis=2) + _TINY)
        has_phase = snr.min(axis=1) > thresholds.DETECTED_SNR * y.shape[2]
        turn = np.angle((late * early.conj()).sum(axis=1)) * has_phase
        y *= np.exp(0.5j * np.stack([turn, -turn], axis=1))[..., None]

        step = np.ptp(np.sqrt(power), axis=1) ** 2  # (|late| - |early|)^2
        is_large = step > thresholds.UNEVEN_POWER * power.max(axis=1)
        is_significant = step > thresholds.UNEVEN_SNR * noise_var.sum(axis=(1, 2))
        is_ambiguous = abs(turn) > np.pi / 2  # near half a turn, the mean phase could be either
        wired = self._plan.wired[self._plan.receptions[:, 0]]
        faulty = ((is_large & is_significant) | is_ambiguous) & wired
        return _on_edges(catalogue.DISTURBED, *self._plan.pairs[faulty].T) if faulty.any() else None


def _on_edges(kind: catalogue.Kind, rx: np.ndarray, tx: np.ndarray, **values: object) -> Finding:
    return found(kind, np.union1d(rx, tx), names=edge_names(rx, tx, 4), **values)
