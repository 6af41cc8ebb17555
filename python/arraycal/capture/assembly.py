# SPDX-License-Identifier: GPL-3.0-or-later
"""From the receptions of one sounding to its measurement, or to the reason for dropping it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from arraycal.capture.events import Dropped, Sounding
from arraycal.capture.mirroring import BurstPhaseCheck, align_mirrored
from arraycal.capture.receive_plan import ReceivePlan
from arraycal.capture.sums import median
from arraycal.capture.windows import Analyser, Receptions
from arraycal.core import catalogue, thresholds
from arraycal.core.findings import Finding, edge_names, found
from arraycal.core.gains import band_log_variance
from arraycal.core.measurement import Measurement
from arraycal.estimation.clocks import AverageOffsets, Offsets

_TINY = 1e-300


class Assembled(NamedTuple):
    """One sounding, before its lost links have been looked for.

    Attributes:
        outcome: what the sounding gives as it stands.
        measured: what it gives if the lost rows are explained and left out.
        lost: the wired rows without a steady signal, shape (R,).
        only_if_explained: it is passed on only if the transmitter reports a fault in its burst.
    """

    outcome: Sounding | Dropped
    measured: Sounding | None = None
    lost: np.ndarray | None = None
    only_if_explained: bool = False


class Assembler:
    """Assembles the successive soundings of one plan.

    Attributes:
        offset: the frequency offset of the links.
        from_radios: whether the samples may be from hardware.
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
        self._bursts = BurstPhaseCheck(plan) if plan.schedule.burst else None
        self.from_radios = True
        # Half a window lies between the halves of one, and a fitted slope is worth a little more.
        first, last = plan.offset[plan.receptions[:, [0, -1]]].T
        within_window = np.full(len(rx), plan.schedule.window / np.sqrt(3))
        self._span = last - first if plan.schedule.mirrored else within_window

    def assemble(self, start: int, receptions: Receptions) -> Assembled:
        seen = receptions.detected & self._plan.wired
        rows = self._plan.receptions
        is_steady = receptions.detected & ~receptions.disturbed
        lost = self._plan.wired_rows & ~is_steady[rows].any(axis=1)
        fault = self._fault(receptions, seen)
        if fault is not None and fault.kind != catalogue.DISTURBED.name:
            return Assembled(Dropped(start, fault))
        if self._bursts and (incoherent := self._bursts.fault(receptions)):
            return Assembled(Dropped(start, incoherent))
        y, noise_var = self.offset.remove(receptions)

        # Only the delay that all links share is taken out of a response across the band.
        common_delay = median(receptions.delay[seen])
        own_delay = np.where(receptions.detected, receptions.delay - common_delay, 0)
        if self._wideband:
            y = y * np.exp(-2j * np.pi * np.outer(own_delay, self._cycles))

        # A row of the measurement is the mean of its one or two receptions.
        count = rows.shape[1]
        rate = self._schedule.rate
        y, noise_var = y[rows], noise_var[rows]
        removed = 2 * np.pi * self.offset.hertz / rate
        in_window = receptions.gain_slope + 1j * (receptions.slope - removed)
        slope = (in_window * receptions.detected)[rows].sum(axis=1) / count
        excess_var = np.zeros(len(rows))
        span = self._span
        if not self._schedule.mirrored:
            span = np.minimum(span, _equivalent_span(receptions)[rows[:, 0]])
        else:
            slope, excess_var = align_mirrored(
                y, noise_var, slope.imag, self._span, self._schedule.window
            )
            slope = slope + 1j * removed  # each host removes its own, and the rows must compare
            unsteady = self._plan.wired_rows & (excess_var > 0)
            if fault is None and 2 * unsteady.sum() > self._plan.wired_rows.sum():
                fault = _on_edges(catalogue.DISTURBED, *self._plan.pairs[unsteady].T)
                lost = lost | unsteady
        bins = slice(None) if self._wideband else 0
        measurement = self._blank.refilled(
            y.sum(axis=1)[:, bins] / count,
            noise_var.sum(axis=1)[:, bins] / count**2,
            delay_s=own_delay[rows].sum(axis=1) / (count * rate),
            subbands=None if self._wideband else receptions.subbands[rows].sum(axis=1) / count,
            slope=slope * rate,
            span_s=span / rate,
            excess_var=excess_var,
            from_radios=self.from_radios,
            late_s=None if self._plan.late is None else self._plan.late / rate,
            offset_hz=receptions.slope[rows].mean(axis=1) * rate / (2 * np.pi),
        )
        sounding = Sounding(start, common_delay, measurement)
        return Assembled(sounding if fault is None else Dropped(start, fault), sounding, lost)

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
            words = {"samples": spread, "prefix": prefix}
            return _on_edges(catalogue.MISALIGNED, rx[apart], tx[apart], **words)
        if (disturbed := receptions.disturbed & seen).any():
            return _on_edges(catalogue.DISTURBED, rx[disturbed], tx[disturbed])
        return None

    def _is_noise(self, receptions: Receptions) -> bool:
        """Whether nothing was heard. For noise, the sum of the SNRs is a gamma variable."""
        wired = self._plan.wired
        snr = abs(receptions.y.sum(axis=1)) ** 2 / (receptions.noise_var.sum(axis=1) + _TINY)
        limit = special.gammainccinv(wired.sum(), thresholds.EMPTY_SOUNDING_FALSE_ALARM)
        return bool(snr[wired].sum() < thresholds.NOISE_MARGIN * limit)


def _equivalent_span(receptions: Receptions) -> np.ndarray:
    """The span that a window's slope is worth. Echoes blur the slope, but not y."""
    log_variance = band_log_variance(receptions.y, receptions.noise_var)
    # var(slope) = 2 / weight = 4 var(log y) / span^2
    return np.maximum(np.sqrt(2 * log_variance * receptions.slope_weight), 1)


def _on_edges(kind: catalogue.Kind, rx: np.ndarray, tx: np.ndarray, **values: object) -> Finding:
    return found(kind, np.union1d(rx, tx), names=edge_names(rx, tx, 4), **values)


class CarrierOffset:
    """Removes the frequency offset between transmitters and receivers.

    An offset gives each slot its own phase, which would pass for a transmitter's gain. Its estimate
    is noisy, so it is used only when it is significant, and then widens the errors. Slopes of
    phase are in radians a sample, and weights are inverse variances.

    Attributes:
        hertz: the offset that was last removed.
    """

    def __init__(self, plan: ReceivePlan) -> None:
        self._schedule = schedule = plan.schedule
        self._from_middle = plan.offset - plan.shift + schedule.window / 2 - schedule.middle
        # The estimator takes rows as independent, and would average a shared error away.
        degree = np.bincount(schedule.wiring.directed[:, 0])
        sharing = np.minimum(degree[plan.rx], degree[plan.tx])
        self._leverage = 2 * sharing * self._from_middle**2
        # An offset also leaks the tones of coded access into each other, which biases the estimate.
        self._relative_error = 0.02 if schedule.codes == 1 else 0.08
        self._average = AverageOffsets(1)
        self.hertz = 0.0

    def remove(self, receptions: Receptions) -> tuple[np.ndarray, np.ndarray]:
        """y turned back to the middle of the sounding, and its variance."""
        weight = receptions.slope_weight * receptions.detected
        if weight.sum() == 0:
            return receptions.y, receptions.noise_var
        slope = weight @ receptions.slope / weight.sum()
        # Phase noise scatters the slopes beyond their weights, and the mean is that much less sure.
        windows = int(receptions.detected.sum())
        chi2 = weight @ (receptions.slope - slope) ** 2
        dof = max(windows - 1, 1)
        scatter = chi2 / dof if chi2 > special.chdtri(dof, thresholds.LEARNING_FALSE_ALARM) else 1.0
        average = self._average
        # The windows share their synthesisers, so what is beyond thermal noise is one draw.
        own_var = (1 + (scatter - 1) * windows) / weight.sum()
        average.add(Offsets(np.array([slope]), np.array([own_var])), np.array(True))
        mean, count = average.seen.mean[0], average.seen.count[0]
        variance = average.scatter[0] / count
        # It must be beyond thermal noise. Against phase noise, less will do as soundings add up.
        thermal_doubt = thresholds.SIGNIFICANT_OFFSET / (weight.sum() * count)
        doubt = max(thermal_doubt, variance * (1 + thresholds.SIGNIFICANT_OFFSET / count))
        significant = mean**2 > doubt
        # It is phased in, for an offset on the edge of significance would make the gains step.
        removed = mean - doubt / mean if significant else 0.0
        self.hertz = removed * self._schedule.rate / (2 * np.pi)

        # The variance of the slope that remains: the estimate's, and a link's own if it stands out.
        shared_variance = significant * variance + (self._relative_error * removed) ** 2
        own_square = (receptions.slope - removed) ** 2
        stands_out = own_square * weight / scatter > 1.5 * thresholds.SIGNIFICANT_OFFSET
        slope_variance = shared_variance + own_square * stands_out
        if not slope_variance.any():
            return receptions.y, receptions.noise_var
        y = receptions.y * np.exp(-1j * removed * self._from_middle)[:, None]
        if self._schedule.mirrored:  # which cancels whatever remains
            return y, receptions.noise_var
        # var(y) grows by |y|^2 var(slope) t^2
        return y, receptions.noise_var + (slope_variance * self._leverage)[:, None] * abs(y) ** 2
