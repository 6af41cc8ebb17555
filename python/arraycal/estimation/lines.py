# SPDX-License-Identifier: GPL-3.0-or-later
"""The lines' gains, measured once on an array whose alpha and beta are known."""

import numpy as np

from arraycal.core.calibration import Calibration
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.errors import ArraycalError
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.support import checks


def measure_lines(wiring: Wiring, measurement: Measurement, calibration: Calibration) -> Wiring:
    """Measures the lines, with an array whose chains are known.

    Args:
        wiring: the links to measure. Its own h is not used.
        measurement: y on those links, at one frequency or at F.
        calibration: a full one that holds for that measurement, at the same frequencies.

    Returns:
        `wiring` with h of shape (L,) or (L, F). Its `line_variance` is the uncertainty of that h,
        from the noise and the calibration's errors.

    Raises:
        ArraycalError: if a link is silent, or its two directions give different h.
    """
    if calibration.alpha is None or calibration.beta is None:
        raise ArraycalError("measuring h needs alpha and beta, from a full calibration")
    links = ChainGraph.of(wiring.replace(h=None), measurement)
    alpha, beta = calibration.gains["alpha"], calibration.gains["beta"]
    if alpha.value.shape != (wiring.antennas, links.bins):
        raise ArraycalError("the calibration and the measurement differ in antennas or frequencies")
    rx = wiring.ends
    tx = wiring.ends[:, ::-1]
    seen = abs(links.y) > 0
    unusable = ~seen.any(axis=1).all(axis=1) | ~calibration.valid[rx].all(axis=1)
    if unusable.any():
        raise ArraycalError(
            f"h of link {checks.listed(rx[unusable].tolist())} cannot be measured: it carries no "
            "signal, or joins an antenna that is not calibrated"
        )

    chains = beta.value[rx] * alpha.value[tx]
    each = np.where(seen, links.y, 0) / chains
    weight = seen * abs(chains) ** 2 / links.noise
    h = (weight * each).sum(axis=1) / weight.sum(axis=1)
    disagreement = (seen * abs(each / h[:, None] - 1) ** 2).sum(axis=1) / 2
    if (np.median(disagreement, axis=1) > 0.05).any():
        raise ArraycalError(
            f"the two directions of link {rx[disagreement.mean(axis=1).argmax()].tolist()} give "
            "different h, so the calibration does not hold for this measurement"
        )
    noise = 1 / (weight.sum(axis=1) * abs(h) ** 2) if links.noise_known else disagreement
    inherited = np.nan_to_num(beta.var.sum(axis=0)[rx] + alpha.var.sum(axis=0)[tx]).mean(axis=1)
    variance = np.minimum((noise + inherited).mean(axis=1), 1)
    return wiring.replace(h=h if measurement.y.ndim == 2 else h[:, 0], line_variance=variance)
