# SPDX-License-Identifier: GPL-3.0-or-later
"""The screening of receivers on a common source, or of transmitters at a common probe."""

import numpy as np

from arraycal.core import thresholds
from arraycal.diagnosis.levels import to_db
from arraycal.diagnosis.outliers import HealthyLevels
from arraycal.diagnosis.screening import Background, Screening
from arraycal.estimation.modes import measured_directions

_USUAL_VOTES = 4
"""How many chains the usual spread counts for."""


class OneWayScreening(Screening):
    """A chain cannot be told from its line, and has only the other chains to be compared with."""

    def _judge_levels(self, background: Background) -> None:
        assert self.links.h is not None
        judged = self.levels.measured & self.healthy_links[:, None]
        if not judged.any():
            return
        stated_db = to_db((abs(self.links.h) ** 2).mean(axis=1))
        level_db = (self.levels.level_db - stated_db[:, None])[judged]
        chain = self._nodes[judged][:, 0 if self._mode.side == "rx" else 1]
        chains, each = np.unique(chain, return_inverse=True)
        level_db = np.bincount(each, level_db) / np.bincount(each)

        spread_db = max(background.chain_spread_db, thresholds.USUAL_ONE_WAY_SPREAD_DB)
        least_db = thresholds.LEAST_ONE_WAY_FAULT_DB
        healthy = HealthyLevels.of(level_db, None, least_db, spread_db**2, _USUAL_VOTES)
        deficit_db = healthy.centre_db - level_db
        is_silent = np.bincount(each, ~self.levels.silent[judged]) == 0
        is_weak = deficit_db > max(least_db, thresholds.ONE_WAY_SIGMAS * healthy.variance**0.5)
        for k in np.flatnonzero(is_weak | is_silent):
            self._faults.chains[int(chains[k])] = float(deficit_db[k])
        self._set_aside(self.levels.silent)

    def _wanted_directions(self) -> np.ndarray:
        return measured_directions(self.wiring, str(self._mode.side))
