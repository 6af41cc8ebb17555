# SPDX-License-Identifier: GPL-3.0-or-later
"""Running samples through a simulated array, one chunk after another."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import fft, sparse

from arraycal.simulation.channel import Chains, Channel


class ChainFilter:
    """The chains' gains, drift and filters, plus `delay` samples and `offset_hz`."""

    def __init__(self, chains: Chains, rate: float, delay: int = 0, offset_hz: float = 0) -> None:
        self._taps = (chains.filters * chains.gain[:, None]).astype(np.complex64)
        self._turn = (chains.drift + 2 * np.pi * offset_hz) / rate
        self._memory = np.zeros((len(self._taps), self._taps.shape[1] - 1 + delay), np.complex64)
        self._spectra = functools.lru_cache(4)(lambda size: fft.fft(self._taps, size))
        self._position = 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        count, length = x.shape[1], self._taps.shape[1]
        x = np.hstack([self._memory, x])
        self._memory = x[:, count:].copy()
        if length == 1:
            y = x[:, :count] * self._taps
        else:
            size = fft.next_fast_len(-(-(count + length) // 256) * 256)
            spectrum = fft.fft(x[:, : count + length - 1], size) * self._spectra(size)
            y = fft.ifft(spectrum, overwrite_x=True)[:, length - 1 : length - 1 + count]
        if self._turn.any():
            start = np.mod(self._turn * self._position, 2 * np.pi)[:, None]
            phase = (start + np.outer(self._turn, np.arange(count))).astype(np.float32)
            y = y * (np.cos(phase) + 1j * np.sin(phase))
        self._position += count
        return y


class ChannelStream:
    """The result does not depend on how the samples are cut into chunks."""

    def __init__(self, channel: Channel) -> None:
        self._channel, self._schedule = channel, channel.array.schedule
        rate, offset_hz = self._schedule.rate, channel.array.simulation.frequency_offset
        self._transmit = ChainFilter(channel.tx, rate)
        self._receive = ChainFilter(channel.rx, rate, channel.delay, offset_hz)
        self._noise = np.random.default_rng([channel.seed, 3])
        self._all_paths = channel.paths().astype(np.complex64)
        switched = channel.array.sounding.access == "switched"
        self._moves = self._schedule.switch_times() if switched else []
        self._move_times = np.array([time for time, _ in self._moves])
        self._paths_after = functools.lru_cache(1024)(self._switched_paths)
        self._position = self._sounding_start = 0

    def __call__(
        self, x: Sequence[np.ndarray] | np.ndarray, starts: Sequence[int] = ()
    ) -> np.ndarray:
        """The received samples, shape (M, n).

        `starts` are the positions in the stream at which soundings begin. Switches follow the
        latest, or else take soundings to be periodic from the start of the stream.
        """
        x = np.asarray(x, np.complex64)
        if not np.isfinite(x.sum()):
            x = np.nan_to_num(x, posinf=0, neginf=0)
        sent = self._transmit(x)
        y = self._receive(self._switched(sent, starts) if self._moves else self._all_paths @ sent)
        noise = self._noise.standard_normal((y.shape[1], len(y), 2), np.float32)
        self._position += y.shape[1]
        return (
            y
            + np.float32(np.sqrt(self._channel.noise_var / 2)) * noise.view(np.complex64)[..., 0].T
        )

    def _switched(self, sent: np.ndarray, starts: Sequence[int]) -> np.ndarray:
        position = self._position + np.arange(sent.shape[1])
        begins = np.array([self._sounding_start, *starts])
        self._sounding_start = int(begins[-1])
        within = position - begins[np.searchsorted(begins, position, "right") - 1]
        move = np.searchsorted(self._move_times, within % self._schedule.period, "right") - 1
        edges = np.flatnonzero(np.diff(move)) + 1
        pieces = zip(move[np.append(0, edges)].tolist(), np.split(sent, edges, axis=1), strict=True)
        return np.hstack([self._paths_after(k) @ piece for k, piece in pieces])

    def _switched_paths(self, move: int) -> sparse.csr_matrix:
        peer = self._moves[move][1]
        closed = np.array([peer.get(p) == q for p, q in self._channel.array.wiring.links])
        return self._channel.paths(closed).astype(np.complex64)
