# SPDX-License-Identifier: GPL-3.0-or-later
"""The layout of a sounding in samples, and its waveform.

    | lead-in | slot 0 | slot 1 | ... | tail | idle until the period ends |
    a slot:   | guard | prefix | window | prefix |

Each sequence runs cyclically through prefix, window and prefix, so a link may be early or late
by `prefix` samples against the common timing and still fill the window. In half duplex every
slot is a burst, and is followed by room for its tail and for the next one's lead.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import fft

from arraycal.core.measurement import SUBBANDS
from arraycal.core.wiring import Wiring
from arraycal.errors import ArraycalError
from arraycal.sounding.access import Transmission, assign_slots
from arraycal.sounding.settings import RadioTraits, SoundingSection
from arraycal.support import checks, limits

GRID = 16
"""Bursts start on multiples of this, which keeps them on the X410's grid of four clock ticks."""
SEARCH_STEP = 256
"""The receiver looks for a sounding whenever it has this many new samples."""
_BURST_GAP_S = 1e-5
_GUARD = 64
_HOST_SLACK_S = 0.06
_SHORTEST_CODE = 128
_MOST_SURVEYED = 32
_ROUNDS = 30
_CLIP = 1.03
# Overshooting the clip, and momentum, reach in 30 rounds what plain clipping does in hundreds.
_OVERSHOOT = 1.5
_MOMENTUM = 0.9


@dataclass(frozen=True)
class BurstShape:
    """When a half-duplex channel holds its port: around whatever it sends, and at no other time.

    | lead: zeros, while the amplifier settles | signal | tail: zeros, until it has left | gap |

    Each is in samples, and a multiple of `GRID`. `gap` is the least pause between two bursts.
    """

    lead: int
    tail: int
    gap: int

    def around(self, samples: np.ndarray, offset: int = 0) -> np.ndarray:
        """The first and the end of each burst that carries one channel's `samples`, shape (n, 2).

        They begin `offset` samples into the period. A silence that is too short to turn round in
        stays within its burst.
        """
        is_sent = np.concatenate([[False], samples != 0, [False]])
        edges = np.flatnonzero(is_sent[1:] != is_sent[:-1]) + offset
        first = np.maximum((edges[::2] - self.lead) // GRID * GRID, 0)
        end = edges[1::2] + self.tail
        is_apart = first[1:] >= end[:-1] + self.gap
        opens = np.append(True, is_apart)
        closes = np.append(is_apart, True)
        return np.column_stack([first[opens[: len(first)]], end[closes[: len(end)]]])


def on_grid(samples: float) -> int:
    return -(-round(samples) // GRID) * GRID


class Schedule:
    """Who sends what, and when, in one sounding. All lengths are in samples.

    Attributes:
        transmissions: sorted by slot. Transmission k uses sequence k.
        codes: how many interleaved combs of tones share a window: 1 unless access is coded.
        window: what the receiver analyses of each slot.
        length: from the start of the lead-in to the end of the tail.
        period: from the start of one sounding to the next.
        burst: the shape of each slot's burst in half duplex; otherwise None.
    """

    def __init__(self, wiring: Wiring, sounding: SoundingSection, radios: RadioTraits) -> None:
        self.wiring, self.sounding = wiring, sounding
        self.rate, self.prefix = sounding.sample_rate, sounding.prefix
        self.mirrored = radios.needs_mirroring if sounding.mirrored is None else sounding.mirrored
        if radios.is_half_duplex:
            _require_half_duplex(wiring, sounding)
        self.transmissions = assign_slots(wiring, sounding.access)
        self.slots = self.transmissions[-1].slot + 1
        if self.mirrored:
            self.slots *= 2
            last = self.slots - 1
            self.transmissions += [
                Transmission(last - s.slot, s.tx, s.receivers) for s in reversed(self.transmissions)
            ]
        can_survey = sounding.access in ("sequential", "coded")
        is_small = wiring.antennas <= _MOST_SURVEYED
        self.survey = radios.hears_unwired_pairs and can_survey and is_small
        if sounding.survey is not None:
            self.survey = sounding.survey

        self.codes = len(self.transmissions) if sounding.access == "coded" else 1
        self.sequence_length = sounding.length
        if self.codes > 1:
            least = max(sounding.length / self.codes, 4 * self.prefix, 2 * sounding.bins)
            self.sequence_length = max(_SHORTEST_CODE, 1 << math.ceil(math.log2(least)))
        self.window = self.codes * self.sequence_length
        checks.whole("the window of a slot, in samples,", self.window, 1, limits.WINDOW_SAMPLES)
        self.half_tones = int(sounding.bandwidth * self.sequence_length / 2)

        self.guard = sounding.guard or self._default_guard(radios.switch_queue_depth)
        self._sequence_span = self.window + 2 * self.prefix
        self.slot_length = self.guard + self._sequence_span
        self.lead_in = round(sounding.lead_in * self.rate)
        self.burst: BurstShape | None = None
        if radios.is_half_duplex:
            gap = on_grid(max(_BURST_GAP_S * self.rate, 1))
            self.burst = BurstShape(on_grid(self.lead_in), on_grid(sounding.max_delay), gap)
            self.guard = on_grid(max(self.guard, gap))
            # Before the first lead comes the tail of any payload that ended the last period.
            self.lead_in = self.burst.tail + self.burst.lead
            self.slot_length = on_grid(self.guard + self._sequence_span + self.lead_in)
        self.tail = sounding.max_delay + self.window + 2 * self.prefix + SEARCH_STEP
        self.length = on_grid(self.lead_in + self.slots * self.slot_length + self.tail)
        checks.whole(
            "the length of a sounding, in samples,", self.length, 1, limits.SOUNDING_SAMPLES
        )
        self.period = self._period(radios.is_live)
        self.waveform = functools.lru_cache(max((1 << 25) // self.window, 8))(self._waveform)
        slots = [each.slot for each in self.transmissions]
        self._first_in_slot = np.searchsorted(slots, range(self.slots + 1))

    @staticmethod
    def check(sounding: SoundingSection) -> None:
        """Refuses the settings that cannot work with any wiring."""
        checks.whole("length", sounding.length, 128, limits.WINDOW_SAMPLES)
        if sounding.length % GRID:
            raise ArraycalError(f"length must be a multiple of {GRID}, not {sounding.length}")
        checks.real("bandwidth", sounding.bandwidth, 64 / sounding.length, 0.98)
        checks.real("amplitude, the rms of full scale,", sounding.amplitude, 1e-4, 0.65)
        checks.whole("prefix", sounding.prefix, 4, sounding.length // 4)
        checks.whole("bins", sounding.bins, 1, int(sounding.bandwidth * sounding.length / 2) * 2)
        if 1 < sounding.bins < SUBBANDS:
            raise ArraycalError(
                f"bins must be 1, or at least {SUBBANDS}: {sounding.bins} would hide ripple"
            )
        if sounding.survey and sounding.access not in ("sequential", "coded"):
            raise ArraycalError("survey needs sequential or coded access")

    @property
    def identity(self) -> tuple[object, ...]:
        """All that decides the samples and the measurement's layout."""
        return (
            *(self.rate, self.sounding.frequency, self.sounding.access, self.sounding.bins),
            *(self.sounding.amplitude, self.window, self.half_tones, self.prefix, self.guard),
            *(self.slots, self.lead_in, self.period, self.survey, self.wiring.reference),
            *([self.burst] if self.burst else []),
        )

    def window_start(self, slot: np.ndarray | int) -> np.ndarray | int:
        return self.lead_in + slot * self.slot_length + self.guard + self.prefix

    @property
    def heard_by(self) -> int:
        """The sample by which the last slot has arrived. The rest of the tail is spare."""
        slots_end = self.lead_in + self.slots * self.slot_length
        return on_grid(slots_end + self.sounding.max_delay + 2 * self.prefix)

    @property
    def burst_gap(self) -> int:
        """The pause between two bursts, in which a transmitter returns to idle."""
        return min(on_grid(max(_BURST_GAP_S * self.rate, 1)), self.length - self.heard_by - GRID)

    @property
    def middle(self) -> float:
        """The moment for which a measurement holds."""
        return float(self.window_start(0) + self.window_start(self.slots - 1) + self.window) / 2

    def transmissions_in(self, slot: int) -> range:
        return range(self._first_in_slot[slot], self._first_in_slot[slot + 1])

    def comb_offset(self, transmission: np.ndarray | int) -> np.ndarray | int:
        """The offset of a transmission's tones, in bins of the window."""
        return transmission % self.codes - self.codes // 2

    @property
    def tones(self) -> np.ndarray:
        """The tones' frequencies, in units of rate / sequence_length. The one at 0 is empty."""
        return np.arange(-self.half_tones, self.half_tones + 1)

    @property
    def tone_amplitude(self) -> float:
        return self.sounding.amplitude / math.sqrt(2 * self.half_tones)

    def phasors(self, send: int) -> np.ndarray:
        """The tones of transmission number `send`."""
        return tone_phasors(send, self.sequence_length, self.half_tones)

    def render(self, start: int, outputs: Mapping[int, np.ndarray]) -> None:
        """Fills each antenna's output with the samples from `start` on of one period."""
        count = len(next(iter(outputs.values())))
        for output in outputs.values():
            output[:] = 0
        first = max((start - self.lead_in) // self.slot_length, 0)
        last = min((start + count - 1 - self.lead_in) // self.slot_length, self.slots - 1)
        for slot in range(first, last + 1):
            begin = self.lead_in + slot * self.slot_length + self.guard - start
            low = max(begin, 0)
            high = min(begin + self._sequence_span, count)
            for k in self.transmissions_in(slot) if low < high else ():
                if (tx := self.transmissions[k].tx) in outputs:
                    outputs[tx][low:high] = self.waveform(k)[low - begin : high - begin]

    def samples(self) -> np.ndarray:
        """One whole period, shape (M, period)."""
        streams = np.empty((self.wiring.antennas, self.period), np.complex64)
        self.render(0, dict(enumerate(streams)))
        return streams

    def switch_times(self) -> list[tuple[int, dict[int, int]]]:
        """For switched access: the sample at which switches move, and each antenna's peer then."""
        moves: list[tuple[int, dict[int, int]]] = []
        for slot in range(self.slots):
            transmissions = [self.transmissions[k] for k in self.transmissions_in(slot)]
            peers = {each.tx: each.receivers[0] for each in transmissions}
            peers |= {rx: tx for tx, rx in peers.items()}
            if not moves or peers != moves[-1][1]:
                settling = min(self.guard // 2, 32)
                moves.append((int(self.window_start(slot)) - self.prefix - settling, peers))
        return moves

    # The names under which three of the above were released.

    @property
    def sends(self) -> list[Transmission]:
        return self.transmissions

    sends_in = transmissions_in

    def comb(self, send: np.ndarray | int) -> np.ndarray | int:
        return self.comb_offset(send)

    def _waveform(self, transmission: int) -> np.ndarray:
        """The samples of a transmission: prefix, window and prefix."""
        spectrum = np.zeros(self.window, complex)
        bins = self.codes * self.tones + self.comb_offset(transmission)
        spectrum[bins] = self.phasors(transmission)
        window = fft.ifft(spectrum, norm="forward") * self.tone_amplitude
        return np.pad(window, self.prefix, "wrap").astype(np.complex64)

    def _default_guard(self, queue_depth: int) -> int:
        if self.sounding.access != "switched":
            return _GUARD
        # Switch edges bypass the sample path, so their guard must outlast the loop delay. With
        # few commands queued, the slots must also leave the host time to send the next.
        slot = _HOST_SLACK_S * self.rate / 2 / (queue_depth - 1) if queue_depth else 0
        return max(_GUARD + self.sounding.max_delay, round(slot) - self.window)

    def _period(self, live: bool) -> int:
        wanted = self.sounding.period
        if wanted is None:
            return max(on_grid(0.1 * self.rate), 2 * self.length) if live else self.length
        if wanted and wanted * self.rate < self.length - GRID:
            raise ArraycalError(
                f"`sounding.period` is {wanted:g} s, but one sounding takes "
                f"{self.length / self.rate:g} s"
            )
        return max(on_grid(wanted * self.rate), self.length)


def _require_half_duplex(wiring: Wiring, sounding: SoundingSection) -> None:
    if loopbacks := [[p, q] for p, q in wiring.links if p == q]:
        raise ArraycalError(
            f"in half duplex an antenna cannot hear itself, so the loopback {loopbacks[0]} would "
            "measure only leakage. Anchor a full calibration with an odd cycle instead"
        )
    if sounding.access == "switched":
        raise ArraycalError(
            "switched access cannot work in half duplex: the commands that move the switches ride "
            "on one burst that lasts the whole sounding. Use sequential, parallel or coded access"
        )
    if sounding.mirrored is False:
        raise ArraycalError(
            "half duplex needs `sounding.mirrored`: only a second burst from each antenna shows "
            "that its bursts repeat their phase"
        )


@functools.lru_cache(maxsize=4096)
def tone_phasors(number: int, period: int, half_tones: int) -> np.ndarray:
    """Unit phasors for tones -half_tones to half_tones of a sequence with that period; 0 at DC.

    Different numbers give unrelated sequences, so a slot cannot be taken for another, and a
    transmitter that leaks into the wrong receiver shows as noise rather than as a gain. Random
    phases are improved by clipping the waveform, at twice the rate, and restoring the spectrum.
    Recordings depend on these exact sequences. NumPy keeps the stream of RandomState fixed.
    """
    tones = np.arange(-half_tones, half_tones + 1)
    phasors = np.exp(2j * np.pi * np.random.RandomState(number).random_sample(len(tones)))
    spectrum = np.zeros(2 * period, complex)
    previous = phasors
    for _ in range(_ROUNDS):
        spectrum[tones] = (phasors + _MOMENTUM * (phasors - previous)) * (tones != 0)
        waveform = fft.ifft(spectrum, norm="forward") / np.sqrt(2 * half_tones)
        excess = waveform - waveform / np.maximum(abs(waveform) / _CLIP, 1)
        previous = phasors
        phasors = fft.fft(waveform - _OVERSHOOT * excess)[tones]
        phasors /= abs(phasors)
    phasors[half_tones] = 0
    phasors.flags.writeable = False
    return phasors
