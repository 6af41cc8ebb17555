# SPDX-License-Identifier: GPL-3.0-or-later
"""What to say about a solution as a whole."""

import numpy as np

from arraycal.core import checks, graph
from arraycal.core.findings import Finding
from arraycal.core.gains import Gains
from arraycal.core.wiring import Wiring
from arraycal.estimation.links import Links
from arraycal.estimation.solver import Solution

_MOST_ASYMMETRY = 0.4
"""Variance of log(y[p, q] / y[q, p]) beyond the stated noise: 36 degrees rms if all is phase."""
_MOST_LINE_ERROR = 0.15
_LOW_SNR_DB = 6.0
"""Below it, noise biases the magnitudes and wraps the phases, and averaging removes neither."""
_IMPRECISE_DEG = 20.0
_EXPLAINING = ("weak_tx", "weak_rx", "model_misfit")


def misfit(links: Links, solution: Solution) -> list[Finding]:
    """A finding if the residuals are too large for any coefficient to mean something."""
    if not (solution.asymmetry.any() or solution.fit.excess_line_variance):
        return []
    everyone = range(links.antennas)
    strength = np.nan_to_num(abs(links.y).prod(axis=1)) * (solution.asymmetry > 0)
    excess = solution.asymmetry
    if links.noise_known:
        excess = excess - np.nan_to_num(links.log_variance.sum(axis=1))
    if (strength * excess).sum() > _MOST_ASYMMETRY * strength.sum():
        message = (
            "The data do not fit y[p,q] = beta[p] h[p,q] alpha[q] with a reciprocal h: no "
            "coefficients make the two directions of the links agree. Check that all values "
            "come from one sounding, that the radios share a frequency reference, and that the "
            "transmit and receive channels of each antenna belong together."
        )
        if links.noise_known and np.nanmedian(links.log_variance) > 10 ** (-_LOW_SNR_DB / 10):
            message += " The low SNR may be the cause: raise it, or use fewer bins."
        return [Finding.of("model_misfit", everyone, message)]
    if solution.fit.excess_line_variance > _MOST_LINE_ERROR:
        message = (
            "The data do not fit the stated h, which is off by "
            f"{np.sqrt(solution.fit.excess_line_variance):.0%} rms. Check h and reference_gains, "
            'or use mode "relative", which needs neither.'
        )
        return [Finding.of("model_misfit", everyone, message)]
    return []


def remarks(
    wiring: Wiring, reference: int, c: Gains, valid: np.ndarray, earlier: list[Finding]
) -> list[Finding]:
    """Findings about what the result does and does not hold."""
    found = []
    named = {m for finding in earlier if finding.kind in _EXPLAINING for m in finding.antennas}
    lost = [m for m in np.flatnonzero(~valid) if m not in named and m not in wiring.external]
    if lost:
        message = (
            f"No usable links tie {checks.named('antenna', lost)} to the reference. What cannot be "
            "calibrated is marked invalid and gets the weight 0."
        )
        found.append(Finding.of("uncalibrated", lost, message))
    if not valid.any():
        return found
    if reference != wiring.reference:
        message = (
            f"The reference, antenna {wiring.reference}, is faulty or cut off, "
            f"so the coefficients are relative to antenna {reference}."
        )
        found.append(Finding.of("reference_moved", (wiring.reference, reference), message))
    if np.isnan(c.var).any():
        message = (
            "There are no error bars: the measurement states no noise_var, and the wiring has no "
            "loop to estimate the noise from. Without it, no prior or smoothing can be used."
        )
        found.append(Finding.of("noise_unknown", (), message))
    return found + imprecision(c, valid)


def imprecision(c: Gains, valid: np.ndarray) -> list[Finding]:
    phase_deg = np.degrees(np.sqrt(np.sort(c.var[1])[:, c.var.shape[2] // 2]))
    vague = np.flatnonzero(valid & (phase_deg > _IMPRECISE_DEG))
    if len(vague) == 0:
        return []
    message = (
        f"The phase of {checks.named('antenna', vague)} is uncertain by up to "
        f"{phase_deg[vague].max():.0f} degrees. Raise the SNR, lengthen the sounding, or "
        "shorten the path to the reference."
    )
    return [Finding.of("imprecise", vague, message)]


def low_snr(
    ends: np.ndarray, snr_db: np.ndarray, reference: int, valid: np.ndarray
) -> list[Finding]:
    """`ends` and `snr_db` are of the links that were used."""
    if not (weak := snr_db < _LOW_SNR_DB).any():
        return []
    label = graph.components(len(valid), ends[~weak])
    beyond = np.flatnonzero(valid & (label != label[reference]))
    if len(beyond) == 0:
        return []
    message = (
        f"Every path from {checks.named('antenna', beyond)} to the reference has a link under "
        f"{_LOW_SNR_DB:.0f} dB of SNR in a bin, where the error bars are too narrow. Raise the "
        "level or `sounding.length`, or use fewer bins."
    )
    return [Finding.of("low_snr", beyond, message)]
