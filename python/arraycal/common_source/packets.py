# SPDX-License-Identifier: GPL-3.0-or-later
"""From many packets, each with a gain and a timing of its own, to one look.

    Z[p, k, f] = beta[p, f] a[k, f] + noise

Each a is eliminated in closed form, in turns with beta: the likelihood of the chain graph, on a
graph too full to need its sparse solver. The noise of each chain comes from its residuals.
"""

import numpy as np

from arraycal.common_source import packet_steps
from arraycal.common_source.factor import unknown_noise_split
from arraycal.common_source.look import Look
from arraycal.common_source.scatter import student_widening
from arraycal.core import budget, catalogue
from arraycal.core.findings import Finding, found
from arraycal.core.gains import parts
from arraycal.core.running import exceeds

_MOST_ROUNDS, _CONVERGED = 60, 1e-5
_POOLED_VOTES = 3.0
"""A chain's own noise is believed once it has about so many residuals."""
_RUNS = 8
"""Of packets, whose means show whether the gains wander."""
_TINY = 1e-200


def combine_packets(Y: np.ndarray, h: np.ndarray, noise_var: np.ndarray | None) -> Look:
    """All three have the shape (M, K, F), or broadcast to it. Y is NaN where it has no value."""
    has_value = ~np.isnan(Y) & (Y != 0).any(axis=2, keepdims=True)
    Z = np.where(has_value, Y, 0) / h
    if Z.shape[1] == 1:
        variance = (
            None if noise_var is None else np.nan_to_num(noise_var / abs(h) ** 2 + 0 * Z.real)[:, 0]
        )
        return Look((Y / h)[:, 0], variance)

    scale = abs(Z).max() or 1.0
    Z = Z / scale
    stated = None if noise_var is None else np.nan_to_num(noise_var) / scale**2
    weight = has_value * abs(h) ** 2 / (1 if stated is None else stated + 1e-12)
    fit = _Fit(Z, weight, is_stated=stated is not None)
    notes: tuple[Finding, ...] = ()
    doubt = np.zeros((2, len(Z)))
    if Z.shape[1] >= packet_steps.FEWEST_PACKETS:
        steps = packet_steps.find_steps(*fit.packet_ratios())
        if steps.is_stepped.any():
            kept = weight * ~steps.is_stepped[..., None]
            fit = _Fit(Z, kept, stated is not None, fit.beta)
            doubt = steps.doubt
            antennas = np.flatnonzero(steps.is_stepped.any(axis=1))
            count = steps.is_stepped.any(axis=0).sum()
            notes = (found(catalogue.STEPPED_PACKETS, antennas, count=count, total=Z.shape[1]),)
    if not fit.has_source:
        return Look.failed(len(Z), Z.shape[2], found(catalogue.NO_SOURCE))

    _, bearing = np.unique(
        np.broadcast_to(h, (*Z.shape[:2], h.shape[2]))[..., 0].T, axis=0, return_inverse=True
    )
    noise, beyond = fit.errors(bearing.ravel())
    y = np.where(~np.isnan(Y).all(axis=1) & has_value.any(axis=(0, 1)), fit.beta, np.nan)
    cause = budget.LINES if bearing.any() else budget.WANDER
    errors = {cause: beyond, budget.BIAS: doubt}
    if len(Z) == 2 and stated is None:
        errors[budget.OWN_NOISE] = unknown_noise_split(np.full(2, fit.source_snr.mean() / 2))
    return Look(y, noise, errors, notes=notes)


class _Fit:
    """Weights are inverse variances, but for a factor on each chain's unless they are stated."""

    def __init__(
        self, Z: np.ndarray, weight: np.ndarray, is_stated: bool, start: np.ndarray | None = None
    ) -> None:
        self._Z, self._given, self._is_stated = Z, weight, is_stated
        self.beta = _first_guess(Z) if start is None else start
        self._level = np.ones((len(Z), 1, Z.shape[2]))
        for round_ in range(_MOST_ROUNDS):
            before = self.beta
            self._alternate()
            if round_ and abs(self.beta - before).max() < _CONVERGED * abs(self.beta).max():
                break

    def _alternate(self) -> None:
        weight = self._given / self._level
        beta = self.beta[:, None]
        strength = weight * (beta.real**2 + beta.imag**2)
        self._total = strength.sum(axis=0) + _TINY
        self._a = a = (weight * beta.conj() * self._Z).sum(axis=0) / self._total
        self._information = weight * (a.real**2 + a.imag**2)
        self.beta = (weight * a.conj() * self._Z).sum(axis=1) / (
            self._information.sum(axis=1) + _TINY
        )

        # A value's residual lacks the share that went into a, and the share that went into beta.
        self._residual = self._Z - self.beta[:, None] * a
        self._shown = (weight > 0) * (1 - strength / self._total)
        share = self._information / (self._information.sum(axis=1, keepdims=True) + _TINY)
        self._dof = (self._shown * (1 - share)).sum(axis=1)
        square = (self._given * (self._residual.real**2 + self._residual.imag**2)).sum(axis=1)
        self._level = self._noise_level(square)[:, None]

    def _noise_level(self, square: np.ndarray) -> np.ndarray:
        """Of each chain and bin: from its own residuals, and from its others and everyone's."""
        dof = self._dof
        least = 1e-14 * (self._given * abs(self._Z) ** 2).mean() + _TINY
        everyone = square.sum() / max(dof.sum(), 1e-9)
        votes = _POOLED_VOTES
        chain = (square.sum(axis=1) + votes * everyone) / (dof.sum(axis=1) + votes)
        if self._is_stated:
            is_more = exceeds(square.sum(axis=1) / (dof.sum(axis=1) + 1e-9), 2 * dof.sum(axis=1))
            is_more |= exceeds(everyone, 2 * dof.sum())
            chain = np.where(is_more, np.maximum(chain, 1), 1)
            return np.broadcast_to(chain[:, None], square.shape)
        level = (
            chain[:, None]
            if square.shape[1] == 1
            else (square + 4 * votes * chain[:, None]) / (dof + 4 * votes)
        )
        return np.maximum(level, least)

    @property
    def source_snr(self) -> np.ndarray:
        """Of a packet in all chains together, as it seems: with a 1 from the noise. Shape (F,)."""
        is_there = (self._given > 0).any(axis=0)
        return (self._total * abs(self._a) ** 2).sum(axis=0) / np.maximum(is_there.sum(axis=0), 1)

    @property
    def has_source(self) -> bool:
        """Noise alone has a strongest direction too, by the law of Marchenko and Pastur."""
        M, K, _ = self._Z.shape
        return bool(
            self.source_snr.max() > 0
            and (
                self._dof.sum() < 0.5
                or self.source_snr[self.source_snr > 0].mean() > 1.3 * (1 + np.sqrt(M / K)) ** 2
            )
        )

    def packet_ratios(self) -> tuple[np.ndarray, np.ndarray]:
        """Each value over the fit, across the band, and the fit's amplitude; each (M, K)."""
        fitted = self.beta[:, None] * self._a * (self._given > 0)
        power = (abs(fitted) ** 2).sum(axis=2)
        return (self._Z * fitted.conj()).sum(axis=2) / (power + _TINY), np.sqrt(power)

    def errors(self, bearing: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """The variance of beta from noise, (M, F); and of log beta from what packets share, (2, M).

        That is all that is alike across the band, in a run of packets, or at one `bearing`.
        """
        M, K, _ = self._Z.shape
        if not self._is_stated and self._dof.sum() < 0.5:
            return None, np.zeros((2, M))
        seeming = np.maximum(self.source_snr, 1.1)
        variance = (seeming / (seeming - 1)) ** 2 / (self._information.sum(axis=1) + 1e-100)
        if not self._is_stated:
            dof = np.minimum(self._dof.sum(axis=1) + _POOLED_VOTES, self._dof.sum())
            variance = variance * student_widening(2 * dof)[:, None]

        # Each packet's pull on the band's mean of log beta, and its variance if it were noise.
        strength = self._information * abs(self.beta[:, None]) ** 2
        total = strength.sum(axis=(1, 2))[:, None] + _TINY
        fitted = self.beta[:, None] * self._a
        pull = (self._given / self._level * self._residual * fitted.conj()).sum(axis=2) / total
        share = strength.sum(axis=2) / total
        shown = (strength * self._shown).sum(axis=2) / total
        groupings = [np.arange(K), bearing if bearing.any() else np.arange(K) * _RUNS // K]
        excess = [_excess(pull, share, shown, total[:, 0], groups) for groups in groupings]
        return variance, np.max(excess, axis=0)


def _excess(
    pull: np.ndarray, share: np.ndarray, shown: np.ndarray, total: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The variance of log beta beyond noise, if the packets of each group err together, (2, M)."""
    order = np.argsort(groups, kind="stable")
    starts = np.unique(groups[order], return_index=True)[1]
    pull, share, shown = (np.add.reduceat(x[:, order], starts, 1) for x in (pull, share, shown))
    seen = (shown * (1 - share)).sum(axis=1)
    dof = np.maximum(1 / ((share**2).sum(axis=1) + _TINY) - 1, 0).clip(max=share.shape[1])
    estimate = (parts(pull) ** 2).sum(axis=2) / (seen + 1e-9)
    noise = 1 / (2 * total)
    ratio = np.where(seen > 1e-6, estimate / noise, 1)
    pooled = (ratio * dof).sum(axis=1, keepdims=True) / (dof.sum() + 1e-9)
    is_real = exceeds(ratio, dof / 2) | exceeds(pooled, dof.sum() / 2)
    typical = np.median(estimate, axis=1, keepdims=True)
    estimate = (dof * estimate + _POOLED_VOTES * typical) / (dof + _POOLED_VOTES)
    widening = student_widening(np.minimum(dof + _POOLED_VOTES, dof.sum()))
    return np.maximum(estimate * widening - noise, 0) * is_real * (seen > 1e-6)


def _first_guess(Z: np.ndarray) -> np.ndarray:
    """Against the packet's strongest chain, by phase alone, so that no loud packet decides."""
    size = abs(Z)
    anchor = Z[
        np.argmax((size > 0).sum(axis=(1, 2)) + size.mean(axis=(1, 2)) / (size.max() + _TINY))
    ]
    turn = (Z * anchor.conj() / (size * abs(anchor) + _TINY)).sum(axis=1)
    return np.exp(1j * np.angle(turn)) * size.sum(axis=1) / np.maximum((size > 0).sum(axis=1), 1)
