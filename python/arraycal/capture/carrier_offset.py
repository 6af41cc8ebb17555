# SPDX-License-Identifier: GPL-3.0-or-later
"""The frequency offset between transmitters and receivers, and its removal.

An offset gives each slot its own phase, which would pass for a transmitter's gain. Its estimate is
noisy, so it is used only when it is significant, and then widens the errors.
"""

import numpy as np
from scipy import special

from arraycal.capture.receive_plan import ReceivePlan
from arraycal.capture.windows import Receptions
from arraycal.core import thresholds
from arraycal.estimation.clocks import AverageOffsets, Offsets


class CarrierOffset:
    """Slopes of phase are in radians a sample, and weights are inverse variances.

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
        doubt = max(
            thresholds.SIGNIFICANT_OFFSET / (weight.sum() * count),
            variance * (1 + thresholds.SIGNIFICANT_OFFSET / count),
        )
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
