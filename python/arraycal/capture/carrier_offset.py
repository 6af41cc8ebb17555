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

_MEMORY = 0.99
_ENOUGH_SNR = 1000.0
"""Beyond it, the estimate is limited by the chains' ripple, which does not average out."""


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
        self._slope = self._weight = 0.0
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
        self._average(slope, weight.sum() / scatter, windows)
        significant = self._slope**2 * self._weight > thresholds.SIGNIFICANT_OFFSET
        removed = self._slope if significant else 0.0
        self.hertz = removed * self._schedule.rate / (2 * np.pi)

        # The variance of the slope that remains: the estimate's, and a link's own if it stands out.
        shared_variance = significant / self._weight + (self._relative_error * removed) ** 2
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

    def _average(self, slope: float, weight: float, windows: int) -> None:
        """Earlier soundings help when this one is noisy, unless it contradicts them."""
        # One window of N samples at that SNR gives a slope the weight SNR N^3 / 6.
        enough = _ENOUGH_SNR * windows * self._schedule.window**3 / 6
        earlier = min(self._weight * _MEMORY, max(enough - weight, 0))
        # chi2 = difference^2 / (1 / earlier + 1 / weight)
        chi2 = (slope - self._slope) ** 2 * earlier * weight / (earlier + weight)
        if chi2 > thresholds.SIGNIFICANT_OFFSET:
            earlier = 0.0
        self._slope = (earlier * self._slope + weight * slope) / (earlier + weight)
        self._weight = earlier + weight
