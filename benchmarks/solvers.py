# SPDX-License-Identifier: GPL-3.0-or-later
"""Time and memory of the estimators."""

import contextlib
import io
import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator

import linsolve
import numpy as np
from gnuradio.arraycal import _native
from gnuradio.arraycal.support import messages, pdu
from scipy import optimize

import arraycal as ac
from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.simulation.channel import Channel
from arraycal.simulation.stream import ChannelStream
from arraycal.support import memo
from benchmarks.measuring import Result, in_turns, seconds

NOISE_VAR = 1e-3


def _grid(side: int) -> ac.Wiring:
    index = np.arange(side * side).reshape(side, side)
    pairs = [(index[:, :-1], index[:, 1:]), (index[:-1], index[1:])]
    return ac.Wiring(
        side * side, np.concatenate([np.stack(p, -1).reshape(-1, 2) for p in pairs]), h=1
    )


def _tree(antennas: int) -> ac.Wiring:
    return ac.Wiring(antennas, [((m - 1) // 2, m) for m in range(1, antennas)], h=1)


def _measure(wiring: ac.Wiring, bins: int = 0, wander_deg: float = 0.0) -> ac.Measurement:
    """Unit gains with random phases and delays, and the reference's at 1."""
    rng = np.random.default_rng(0)
    rx, tx = wiring.directed.T
    phase, delay = (
        rng.random((2, 2, wiring.antennas, 1)) * (np.arange(wiring.antennas) > 0)[:, None]
    )
    cycles = np.linspace(-0.4, 0.4, max(bins, 1))
    alpha, beta = np.exp(2j * np.pi * (phase + 3 * delay * cycles))
    y = beta[rx] * alpha[tx]
    y = y + np.sqrt(NOISE_VAR / 2) * (rng.standard_normal((*y.shape, 2)) @ [1, 1j])
    y = y * np.exp(1j * np.radians(wander_deg) * rng.standard_normal(y.shape))
    return ac.Measurement(
        wiring.antennas, rx, tx, y.squeeze(), NOISE_VAR, cycles * 1e6 if bins else None
    )


def _scipy_full(measurement: ac.Measurement) -> np.ndarray:
    """alpha and beta of antennas 1 and up, from the star's estimate, by `least_squares`."""
    M, rx, tx, y = measurement.antennas, measurement.rx, measurement.tx, measurement.y
    Y = measurement.to_matrix()
    rows = np.arange(len(y))

    def gains(x: np.ndarray) -> np.ndarray:
        return np.pad(x.view(complex).reshape(2, M - 1), ((0, 0), (1, 0)), constant_values=1)

    def residual(x: np.ndarray) -> np.ndarray:
        alpha, beta = gains(x)
        return (beta[rx] * alpha[tx] - y).view(float)

    def jacobian(x: np.ndarray) -> np.ndarray:
        alpha, beta = gains(x)
        slope = np.zeros((len(y), 2, M), complex)
        slope[rows, 0, tx], slope[rows, 1, rx] = beta[rx], alpha[tx]
        both = np.stack([slope[..., 1:], 1j * slope[..., 1:]], axis=-1).reshape(len(y), -1)
        return np.stack([both.real, both.imag], axis=1).reshape(2 * len(y), -1)

    return gains(
        optimize.least_squares(residual, np.append(Y[0, 1:], Y[1:, 0]).view(float), jacobian).x
    )


def _alternating_full(measurement: ac.Measurement) -> np.ndarray:
    """alpha and beta by alternating least squares. It gives no error bars and no diagnosis."""
    Y = np.nan_to_num(measurement.to_matrix())
    measured = (Y != 0).astype(float)
    alpha = np.append(1, Y[0, 1:])
    for _ in range(1000):
        beta = np.append(1, (Y @ alpha.conj() / (measured @ abs(alpha) ** 2))[1:])
        previous = alpha
        alpha = np.append(1, (beta.conj() @ Y / (abs(beta) ** 2 @ measured))[1:])
        if abs(alpha - previous).max() < 1e-7:
            break
    return np.array([alpha, beta])


def joint_solve() -> Iterator[Result]:
    wiring = ac.Wiring.all_pairs(48, h=1)
    uncertain = wiring.replace(line_variance=1e-3)
    thermal = _measure(wiring)
    wandering = _measure(wiring, wander_deg=7)
    found = ac.estimate(wiring, thermal, "full", (1, 1))
    for peer in (_scipy_full, _alternating_full):
        assert np.allclose(peer(thermal), [found.alpha, found.beta], atol=1e-5)

    def ours(
        wiring: ac.Wiring, measurement: ac.Measurement, cold: bool = False
    ) -> Callable[[], float]:
        def solve() -> None:
            if cold:
                memo.forget_all()
            ac.estimate(wiring, measurement, "full", (1, 1))

        return lambda: seconds(solve, 51)

    def by_scipy(measurement: ac.Measurement) -> Callable[[], float]:
        return lambda: seconds(lambda: _scipy_full(measurement), 3)

    def by_alternation() -> float:
        return seconds(lambda: _alternating_full(thermal), 51)

    scipy, wander = "SciPy `least_squares`", "the same with 7 degrees rms of wander"
    first = "full solve with error bars, all pairs of 48, thermal noise"
    for work, own, name, baseline, target in (
        (first, ours(wiring, thermal), scipy, by_scipy(thermal), "100x"),
        ("the same", ours(wiring, thermal), "alternating least squares", by_alternation, ""),
        ("the same, cold", ours(wiring, thermal, cold=True), scipy, by_scipy(thermal), ""),
        ("the same with `line_variance`", ours(uncertain, thermal), scipy, by_scipy(thermal), ""),
        (wander, ours(wiring, wandering), scipy, by_scipy(wandering), "20x"),
        (wander, ours(wiring, wandering), "thermal noise", ours(wiring, thermal), "0.1x"),
    ):
        own_s, baseline_s = in_turns(own, baseline)
        compared = f"{name}, {1e3 * baseline_s:.3g} ms"
        yield Result(work, f"{1e3 * own_s:.2f} ms", compared, baseline_s / own_s, target)


def _linsolve_full(measurement: ac.Measurement, start: ac.Calibration) -> dict[str, np.ndarray]:
    """Its iterative product solver, from a tree's estimate, which it is given for free."""
    data = {
        f"b{p} * a{q}" if p and q else f"b{p} * one" if p else f"a{q} * one": y
        for p, q, y in zip(measurement.rx, measurement.tx, measurement.y, strict=True)
    }
    guess = {f"a{m}": start.alpha[m] for m in range(1, start.antennas)}
    guess |= {f"b{m}": start.beta[m] for m in range(1, start.antennas)}
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        solver = linsolve.LinProductSolver(data, guess, one=1.0)
        return solver.solve_iteratively(conv_crit=1e-6, mode="solve")[1]


def wideband_solve() -> Iterator[Result]:
    comb = [(p, q) for p, q in _grid(8).links if q - p == 1 or p % 8 == 0]
    for name, wiring, spanning in (
        ("tree", _tree(64), _tree(64)),
        ("8 x 8 grid", _grid(8), ac.Wiring(64, comb, h=1)),
    ):
        yield _wideband_solve(name, wiring, spanning)


def _wideband_solve(name: str, wiring: ac.Wiring, spanning: ac.Wiring) -> Result:
    measurement = _measure(wiring, 1024)
    start = ac.estimate(spanning, measurement, "full", (1, 1), smoothing=False)
    began = time.perf_counter()
    solution = _linsolve_full(measurement, start)
    theirs = time.perf_counter() - began
    by_bin = ac.estimate(wiring, measurement, "full", (1, 1), smoothing=False)
    assert np.allclose(solution["a63"], by_bin.alpha[63], atol=1e-4)
    ours = seconds(lambda: ac.estimate(wiring, measurement, "full", (1, 1)), 3)
    work = f"full solve with smoothing, 64 antennas x 1,024 bins, {name}"
    return Result(work, f"{ours:.2f} s", f"linsolve, {theirs:.1f} s", theirs / ours, "10x")


def latency() -> Iterator[Result]:
    for wiring, access in (("star", "sequential"), ("chain", "parallel")):
        array = ac.load_array({"antennas": 128, "wiring": wiring, "sounding": {"access": access}})
        work = f"last sample to `coefficients` message, 128-antenna {wiring}, {access}"
        yield Result(work, f"{1e3 * _latency_s(array):.1f} ms median", target="10 ms")


def _latency_s(array: ac.ArrayDescription) -> float:
    """All that the two blocks do once the last sample of the last slot has come, on one thread."""
    schedule = array.schedule
    channel = Channel.draw(array)
    heard = ChannelStream(channel)(schedule.samples())
    last = schedule.window_start(schedule.slots - 1) + schedule.window + int(channel.loop_delay) - 1
    demultiplexer = Demultiplexer(array, "", _native.window_sums)
    calibrator = ac.Calibrator(array)
    times = []
    for _ in range(40):
        early = demultiplexer.feed(heard[:, :last])
        began = time.perf_counter()
        for event in demultiplexer.feed(heard[:, last : last + 1]):
            message = messages.measurement_message(array, "", event)
            _, sounding = messages.read_measurement(array, *pdu.unpack(message))
            messages.coefficients_message(
                calibrator.update(sounding.measurement, sounding.start), 64
            )
            times.append(time.perf_counter() - began)
        demultiplexer.feed(heard[:, last + 1 :])
        assert not early
    return statistics.median(times)


def scaling() -> Iterator[Result]:
    for name, small, large, target in (
        ("tree, 410 to 4,096", _tree(410), _tree(4096), "15x"),
        ("grid, 400 to 4,096", _grid(20), _grid(64), "40x"),
    ):
        (time_0, memory_0), (time_1, memory_1) = _cost(small), _cost(large)
        work = f"{name} antennas, relative with error bars"
        yield Result(
            f"{work}: time",
            f"{1e3 * time_1:.0f} ms",
            f"{1e3 * time_0:.1f} ms",
            time_1 / time_0,
            f"at most {target}",
        )
        limit = f"at most {target}" * name.startswith("tree")
        yield Result(
            f"{work}: memory",
            f"{memory_1 / 1e6:.1f} MB",
            f"{memory_0 / 1e6:.2f} MB",
            memory_1 / memory_0,
            limit,
        )


def _cost(wiring: ac.Wiring) -> tuple[float, int]:
    """Of a first solve: what is kept about a wiring from one solve to the next is cleared."""
    measurement = _measure(wiring)

    def solve() -> None:
        memo.forget_all()
        ac.estimate(wiring, measurement)

    time_s = seconds(solve)
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return time_s, peak
