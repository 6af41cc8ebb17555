# SPDX-License-Identifier: GPL-3.0-or-later
"""Signal between antennas that the wiring does not join."""

import numpy as np

from arraycal.core import catalogue, thresholds
from arraycal.core.findings import Finding, found
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.diagnosis.levels import Levels
from arraycal.estimation.chain_graph import link_rows
from arraycal.support import checks


def unwired_signal(wiring: Wiring, measurement: Measurement, levels: Levels) -> list[Finding]:
    rx, tx = measurement.rx, measurement.tx
    if len(rx) == np.count_nonzero(levels.measured):
        return []
    unwired = rx != tx
    row = link_rows(wiring, measurement)
    unwired[row[row >= 0]] = False
    if not unwired.any():
        return []
    squares = np.nan_to_num(abs(measurement.y[unwired]) ** 2).reshape(unwired.sum(), -1)
    wired_power = levels.power[levels.measured & ~levels.silent]
    least = np.median(wired_power) * 10 ** (-thresholds.COUPLING_DB / 10)
    if measurement.noise_var is not None:
        noise = np.nan_to_num(measurement.noise_var[unwired]).reshape(squares.shape)
        least = np.maximum(least, thresholds.DETECTED_SNR * noise.mean(axis=1))
    live = squares.mean(axis=1) > least
    pairs = np.unique(np.sort(np.stack([rx, tx], axis=1)[unwired][live], axis=1), axis=0).tolist()
    nearly_all_pairs = len(wiring.links) > 2 * wiring.antennas and live.all()
    if pairs and (nearly_all_pairs or (len(pairs) > 2 and live.mean() > 0.5)):
        return [found(catalogue.OVER_THE_AIR, np.unique(pairs), count=len(pairs))]
    return [found(catalogue.UNEXPECTED_LINK, pair, pair=checks.listed(pair)) for pair in pairs]
