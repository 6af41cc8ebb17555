# SPDX-License-Identifier: GPL-3.0-or-later
"""Monte Carlo trials. Each is one column of a measurement, so many are solved at once."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from arraycal.calibrating.two_way import estimate
from arraycal.core.calibration import Calibration
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.estimation.bounds import crlb
from arraycal.estimation.modes import mode_named
from arraycal.planning.planner import plan
from arraycal.sounding.access import assign_slots

SNRS_DB = tuple(range(10, 41, 5))
LINE_VARIANCES = (0.0, 0.001)
USERS = 6
PERFECT = "perfect CSI"
_DOWNLINK_TRIALS = 400
_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Point:
    """One row of the results. `value` is an MSE or a spectral efficiency; `bound` its CRLB."""

    panel: str
    wiring: str
    snr_db: float
    value: float
    bound: float | None = None


def standard_wirings(antennas: int = 128, reference: int = 64) -> dict[str, Wiring]:
    return {
        "star": Wiring.star(antennas, reference, h=1),
        "combined": Wiring.combined(antennas, reference, z=5, h=1),
        "chain": Wiring.chain(antennas, reference, h=1),
    }


def with_typical_line_at_one(wiring: Wiring) -> Wiring:
    """Scales h to a median of 1, so that an SNR means the same as for the standard wirings."""
    h = np.ones(1) if wiring.h is None else wiring.h / np.nanmedian(abs(wiring.h))
    return wiring.replace(h=np.nan_to_num(h, nan=1.0).squeeze(), line_variance=0, external=())


def run_study(
    wirings: Mapping[str, Wiring],
    trials: int,
    seed: int = 0,
    progress: Callable[[float], None] = lambda share: None,
) -> list[Point]:
    """All panels, for wirings of equal size that include a "star"."""
    rng = np.random.default_rng(seed)
    star = wirings["star"]
    small_degree = plan(star.antennas, star.antennas - 1, 3, star.reference)
    points = []
    for done, snr_db in enumerate(SNRS_DB):
        noise_var = 10 ** (-snr_db / 10)
        for name, wiring in wirings.items():
            for line_variance in LINE_VARIANCES:
                for mode in ("full", "relative"):
                    result = mse_and_bound(wiring, mode, noise_var, line_variance, trials, rng)
                    points.append(Point(f"{mode}_{line_variance:g}", name, snr_db, *result))
        points += _downlink(wirings, snr_db, min(trials, _DOWNLINK_TRIALS), rng)
        for name, wiring in {**wirings, "degree-3 tree": small_degree}.items():
            # Fewer slots in the same time are longer ones, with less noise.
            share = _switched_slots(wiring) / _switched_slots(star)
            result = mse_and_bound(wiring, "full", noise_var * share, 0, trials, rng)
            points.append(Point("equal_time", name, snr_db, *result))
        progress((done + 1) / len(SNRS_DB))
    return points


def mse_and_bound(
    wiring: Wiring,
    mode: str,
    noise_var: float,
    line_variance: float,
    trials: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Both averaged over the unknown coefficients: c, or alpha and beta."""
    names = ("alpha", "beta") if mode_named(mode).uses_h else ("c",)
    total = 0.0
    for truth, calibration in _trials(wiring, mode, noise_var, line_variance, trials, rng):
        total += sum((abs(getattr(calibration, name) - truth[name]) ** 2).sum() for name in names)
    bound = crlb(wiring, noise_var, mode=mode)
    count = len(names) * (wiring.antennas - 1)
    return total / count / trials, sum(getattr(bound, name).sum() for name in names) / count


def _switched_slots(wiring: Wiring) -> int:
    return assign_slots(wiring, "switched")[-1].slot + 1


def _gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def _trials(
    wiring: Wiring,
    mode: str,
    noise_var: float,
    line_variance: float,
    trials: int,
    rng: np.random.Generator,
) -> Iterator[tuple[dict[str, np.ndarray], Calibration]]:
    """Unit gains with random phases, and the reference's gains known, as in the paper."""
    assert wiring.h is not None
    apart = wiring.ends[:, 0] != wiring.ends[:, 1]
    rx, tx = np.concatenate([wiring.ends, wiring.ends[apart, ::-1]]).T
    batch = max(_VALUES_AT_ONCE // len(rx), 1)
    for first in range(0, trials, batch):
        count = min(batch, trials - first)
        alpha, beta = np.exp(2j * np.pi * rng.random((2, wiring.antennas, count)))
        h = wiring.h[:, None] * (1 + np.sqrt(line_variance) * _gaussian(rng, len(apart), count))
        y = beta[rx] * np.concatenate([h, h[apart]]) * alpha[tx]
        y += np.sqrt(noise_var) * _gaussian(rng, *y.shape)
        known = (alpha[wiring.reference], beta[wiring.reference])
        measurement = Measurement(wiring.antennas, rx, tx, y, np.array(noise_var))
        calibration = estimate(wiring, measurement, mode, known)
        yield {"alpha": alpha, "beta": beta, "c": beta / alpha}, calibration


def _downlink(
    wirings: Mapping[str, Wiring], snr_db: float, trials: int, rng: np.random.Generator
) -> Iterator[Point]:
    """The uplink is known exactly, and the downlink is inferred from it with the calibration."""
    channel = _gaussian(rng, trials, USERS, wirings["star"].antennas)
    mismatch = {PERFECT: np.ones((1, trials))}
    for name, wiring in wirings.items():
        results = _trials(wiring, "full", 10 ** (-snr_db / 10), 0, trials, rng)
        mismatch[name] = np.hstack([truth["c"] / calibration.c for truth, calibration in results])
    for name, error in mismatch.items():
        believed = channel * error.T[:, None]
        precoders = {"mf": believed.conj().transpose(0, 2, 1), "zf": np.linalg.pinv(believed)}
        for panel, precoder in precoders.items():
            yield Point(panel, name, snr_db, spectral_efficiency(channel, precoder))


def spectral_efficiency(channel: np.ndarray, precoder: np.ndarray) -> float:
    """The mean sum over users, in bit/s/Hz, for unit total power and unit noise."""
    power = abs(channel @ precoder) ** 2 / (abs(precoder) ** 2).sum(axis=(1, 2), keepdims=True)
    wanted = np.einsum("tkk->tk", power)
    return float(np.log2(1 + wanted / (1 + power.sum(axis=2) - wanted)).sum(axis=1).mean())
