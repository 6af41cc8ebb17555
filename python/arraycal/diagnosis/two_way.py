# SPDX-License-Identifier: GPL-3.0-or-later
"""The screening of links that are measured in both directions."""

import numpy as np

from arraycal.core import thresholds
from arraycal.core.measurement import Measurement
from arraycal.diagnosis.level_faults import Expectation, find_level_faults
from arraycal.diagnosis.levels import to_db
from arraycal.diagnosis.screening import Background, Screening
from arraycal.diagnosis.swaps import swapped_cables
from arraycal.diagnosis.unwired import unwired_signal
from arraycal.estimation.chain_graph import ChainGraph


class TwoWayScreening(Screening):
    def _check_cabling(self, measurement: Measurement, background: Background) -> list[int]:
        wiring, levels = self.wiring, self.levels
        if not background.explained:
            self._findings += swapped_cables(
                wiring, measurement, np.count_nonzero(levels.measured), background.is_half_duplex
            )
        muted = super()._check_cabling(measurement, background)
        self._findings += unwired_signal(wiring, measurement, levels, background.boards, muted)
        return muted

    def _judge_levels(self, background: Background) -> None:
        from_lines = _from_lines(self.links, background.surveyed_db)
        for expected in [*filter(None, [background.past]), *from_lines]:
            find_level_faults(
                self.levels,
                self._nodes,
                expected,
                self.healthy_links,
                background.chain_spread_db,
                self._faults,
            )
        if self.levels.silent.any():
            self._name_silent_links()
            self._set_aside(self.levels.silent)
        self._set_aside_low_links()

    def _wanted_directions(self) -> np.ndarray:
        p, q = self.wiring.ends.T
        return np.column_stack([np.ones(len(p), bool), p != q])

    def _name_silent_links(self) -> None:
        """They need nothing to be compared with, unless healthy links fade into the noise too."""
        levels, healthy = self.levels, self.healthy_links
        heard = levels.snr[healthy[:, None] & levels.measured & ~levels.silent]
        is_redundant = len(self.wiring.links) >= 1.5 * self.wiring.antennas
        if is_redundant and len(heard) and heard.min() < thresholds.FADING_SNR:
            return
        is_dead = (levels.silent | ~levels.measured).all(axis=1) & levels.measured.any(axis=1)
        self._faults.lines |= dict.fromkeys(np.flatnonzero(healthy & is_dead).tolist(), np.inf)

    def _set_aside_low_links(self) -> None:
        """A lossy link is still reciprocal, but it no longer has the stated h."""
        is_weak = {
            link: self.levels.link_snr_db[link] < thresholds.LOW_SNR_DB
            for link in self._faults.lines
        }
        low = [link for link in self._faults.lines if self._mode.uses_h or is_weak[link]]
        low += [link for link, _ in self._faults.directions.keys() - self._faults.unremarkable]
        if low:
            self._set_aside(np.isin(np.arange(len(self.wiring.ends)), low))


def _from_lines(links: ChainGraph, surveyed_db: np.ndarray | None) -> list[Expectation]:
    """Lines should have the level of their h, or of their survey; the others, if alike, one."""
    stated_db = np.full(len(links.ends), np.nan)
    if links.h is not None:
        stated_db = to_db((links.h.real**2 + links.h.imag**2).mean(axis=1))
    expectations = []
    if not np.isnan(stated_db).all():
        expectations.append(Expectation(stated_db[:, None]))
    is_unknown = np.isnan(stated_db) & (links.ends[:, 0] != links.ends[:, 1])
    if surveyed_db is not None:
        level_db = np.where(is_unknown, surveyed_db, np.nan)[:, None]
        expectations.append(Expectation(level_db, thresholds.LEAST_LINE_FAULT_DB))
        is_unknown &= np.isnan(surveyed_db)
    if is_unknown.any():
        level_db = np.where(is_unknown, 0, np.nan)[:, None]
        expectations.append(Expectation(level_db, thresholds.LEAST_LINE_FAULT_DB))
    return expectations
