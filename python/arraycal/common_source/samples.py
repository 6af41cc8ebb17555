# SPDX-License-Identifier: GPL-3.0-or-later
"""From the samples of receivers on a common source to a look: aligned, fitted and judged."""

from dataclasses import dataclass, replace

import numpy as np

from arraycal.capture.clipping import is_flat_topped
from arraycal.common_source.budgeting import look_from
from arraycal.common_source.finding_source import Candidate, SourceSearch
from arraycal.common_source.lags import aligned, frequency_apart, whole_lags
from arraycal.common_source.look import Look
from arraycal.common_source.source_fit import SourceFit
from arraycal.common_source.spectra import Spectra, segment_size
from arraycal.common_source.steadiness import judge_steadiness
from arraycal.core import catalogue, thresholds
from arraycal.core.findings import Finding, found, hertz_in_words
from arraycal.diagnosis.levels import to_db
from arraycal.support.threads import one_blas_thread

FEWEST_SAMPLES, _FEWEST_SEGMENTS = 256, 8
_GLANCE = 2048
_LONGEST_SEARCH = 1 << 21
_LONGEST_CLOCK_SEARCH = 1 << 19
_MOST_MISALIGNMENT = 1.5
"""Samples. Beyond it the streams are cut anew, or the segments' ends would add noise."""
_WIDE_SHARE = 1 / 8
_LEAST_BAND_DB = -20.0
"""A source that fills so much of the band above the noise beats a line up to that much stronger."""
_RIVAL_LINE_DB, _NOTABLE_LINE_DB = -4.5, -20.0


def fewest_samples(bins: int) -> int:
    return max(FEWEST_SAMPLES, _FEWEST_SEGMENTS * segment_size(0, bins))


@dataclass(frozen=True, eq=False)
class _Hearing:
    """The streams cut at some `lags`: the fit of what is taken for the source, and other lines."""

    lags: np.ndarray
    fit: SourceFit | None = None
    source: Candidate | None = None
    other_lines: tuple[Candidate, ...] = ()

    @property
    def receivers(self) -> list[int]:
        return [] if self.fit is None else self.fit.receivers.tolist()

    @property
    def is_band(self) -> bool:
        return self.fit is not None and not self.fit.is_line

    @property
    def rank(self) -> tuple[bool, int]:
        return self.is_band, len(self.receivers)


@one_blas_thread()
def look_at(
    samples: np.ndarray, rate: float, bins: int, reference: int, lags: np.ndarray | None = None
) -> Look:
    """`samples` are complex64, shape (M, N). `lags` are whole delays that are already known."""
    return _Looking(samples, rate, bins, reference).look(lags)


class _Looking:
    def __init__(self, samples: np.ndarray, rate: float, bins: int, reference: int) -> None:
        self._rate, self._bins, self._reference = rate, bins, reference
        self._muted: list[Finding] = []
        self._usable = np.ones(len(samples), bool)

        parts = [x.view(np.float32) for x in samples]
        peak = np.array([max(own.max(), -own.min()) for own in parts])
        self._mute(catalogue.NOT_FINITE, ~(peak < thresholds.LARGEST_SAMPLE))
        is_clipped = [
            bool(usable) and is_flat_topped(own)
            for usable, own in zip(self._usable, parts, strict=True)
        ]
        self._mute(catalogue.CLIPPING, np.array(is_clipped))
        # Far from 1, squares of squares would leave single precision.
        self._scale = np.where(self._usable & (peak > 0) & ((peak < 1e-3) | (peak > 1e3)), peak, 1)
        self._streams = [
            np.zeros_like(x) if not usable else x if scale == 1 else x / scale
            for x, usable, scale in zip(samples, self._usable, self._scale, strict=True)
        ]

    def look(self, lags: np.ndarray | None) -> Look:
        hearing = self._search(lags)
        fit, source = hearing.fit, hearing.source
        self._name_the_deaf(hearing)
        if fit is None or source is None:
            return self._failure()

        steadiness = judge_steadiness(fit, source.anchor)
        is_unsteady = steadiness.wander.sum(axis=0) > thresholds.MOST_UNSTEADINESS**2
        if steadiness.turning.any():
            self._mute_other_clocks(fit.receivers, steadiness.turning)
        elif is_unsteady.any():
            # One that changes moves the mean of the others, and so they seem to change a little.
            size = steadiness.wander.sum(axis=0)
            worst = fit.receivers[size > size.max() / 2]
            self._mute(catalogue.UNSTEADY, np.isin(np.arange(len(self._usable)), worst))
        else:
            return self._result(hearing, fit, source, steadiness.wander)
        return self.look(hearing.lags) if self._usable.sum() > 1 else self._failure()

    def _search(self, known: np.ndarray | None) -> _Hearing:
        """The cheapest alignment first. A tone may be a spur that hides a source far away."""
        usable = np.flatnonzero(self._usable).tolist()
        anchors = sorted(usable, key=lambda m: m != self._reference)[:2]
        if len(anchors) < 2:
            return _Hearing(np.zeros(len(self._usable), int))
        best = self._hear(self._first_lags(anchors[0], usable) if known is None else known)
        if len(best.receivers) == len(usable) and (best.is_band or known is not None):
            return best

        # The whole streams. The reference may be the deaf one, so another is tried after it.
        for anchor in [best.source.anchor] if best.source and best.is_band else anchors:
            for is_circular in (True, False):
                lost = [m for m in usable if not best.is_band or m not in best.receivers]
                lags = best.lags.copy()
                for m, lag in self._lags(anchor, lost, _LONGEST_SEARCH, is_circular).items():
                    lags[m] = lags[anchor] + lag
                has_moved = (lags != best.lags).any()
                if has_moved:
                    best = max(best, self._hear(lags), key=lambda hearing: hearing.rank)
                if len(best.receivers) == len(usable) and (best.is_band or not has_moved):
                    return best
            if anchor in best.receivers:
                break
        return best

    def _first_lags(self, anchor: int, receivers: list[int]) -> np.ndarray:
        """From a glance at the streams' starts, and a quick search for those that it misses."""
        near = self._lags(anchor, receivers, _GLANCE, is_circular=False)
        missed = [m for m in receivers if m not in near]
        lags = near | self._lags(anchor, missed, _LONGEST_SEARCH, is_circular=True)
        return np.array([lags.get(m, 0) for m in range(len(self._usable))])

    def _lags(
        self, anchor: int, receivers: list[int], count: int, is_circular: bool
    ) -> dict[int, int]:
        """Against the anchor, of those `receivers` that show one in the first `count` samples."""
        if not (others := [m for m in receivers if m != anchor]):
            return {}
        starts = [x[:count] for x in self._streams]
        lags = whole_lags(starts[anchor], [starts[m] for m in others], is_circular)
        return {m: lag for m, lag in zip(others, lags, strict=True) if lag is not None}

    def _hear(self, lags: np.ndarray, may_cut_anew: bool = True) -> _Hearing:
        streams = aligned(self._streams, lags)
        if len(streams[0]) < fewest_samples(self._bins):
            return _Hearing(lags)
        spectra = Spectra(streams, segment_size(len(streams[0]), self._bins))
        search = SourceSearch(spectra, self._usable, self._reference)
        lines = search.lines()
        if (band := search.band(lines)) is not None:
            fit = SourceFit(spectra, band)
            if may_cut_anew and np.ptp(fit.delay) > _MOST_MISALIGNMENT:
                lags = lags.copy()
                lags[fit.receivers] += np.rint(fit.delay - fit.delay[0]).astype(int)
                return self._hear(lags, may_cut_anew=False)
            foreign = tuple(line for line in lines if not fit.bins[line.bins].any())
            if not foreign or _outweighs(fit, band, foreign[0]):
                return _Hearing(lags, fit, band, foreign)
        if not lines:
            return _Hearing(lags)
        if lags.any():  # a tone's phases hold for the streams as they come
            return self._hear(0 * lags, may_cut_anew=False)
        return _Hearing(lags, SourceFit(spectra, lines[0]), lines[0], tuple(lines[1:]))

    def _name_the_deaf(self, hearing: _Hearing) -> None:
        """Those that hear the source at another frequency have another clock."""
        is_deaf = self._usable & ~np.isin(np.arange(len(self._usable)), hearing.receivers)
        if not is_deaf.any():
            return
        first = self._reference if self._usable[self._reference] else int(self._usable.argmax())
        anchor = first if hearing.source is None else hearing.source.anchor
        others = np.array([m for m in np.flatnonzero(is_deaf) if m != anchor], int)
        starts = [x[:_LONGEST_CLOCK_SEARCH] for x in self._streams]
        cycles = np.array([frequency_apart(starts[anchor], starts[m]) or 0 for m in others])
        self._mute_other_clocks(others, cycles * (abs(cycles) * len(starts[0]) > 0.5))
        if hearing.receivers:
            for m in np.flatnonzero(is_deaf & self._usable):
                self._mute(catalogue.DEAF_RECEIVER, np.arange(len(is_deaf)) == m)

    def _mute_other_clocks(self, receivers: np.ndarray, cycles: np.ndarray) -> None:
        """A receiver whose clock is fast hears the source lower."""
        if cycles.any():
            hertz = self._in_words(-cycles[cycles != 0])
            is_apart = np.isin(np.arange(len(self._usable)), receivers[cycles != 0])
            self._mute(catalogue.FREQUENCY_OFFSET, is_apart, hertz=hertz)

    def _in_words(self, cycles: np.ndarray) -> str:
        """A sample rate of 1 stands for one that is not known."""
        if self._rate == 1:
            return f"{np.median(cycles):+.3g} cycles a sample"
        return hertz_in_words(float(f"{each * self._rate:.4g}") for each in cycles)

    def _mute(self, kind: catalogue.Kind, where: np.ndarray, **words: object) -> None:
        if where.any():
            self._muted.append(found(kind, np.flatnonzero(where), **words))
            self._usable = self._usable & ~where

    def _failure(self, *findings: Finding) -> Look:
        causes = [*self._muted, *findings]
        if not findings and (self._usable.sum() > 1 or not causes):
            causes.append(found(catalogue.NO_SOURCE))
        return Look.failed(len(self._usable), self._bins, *causes)

    def _result(
        self, hearing: _Hearing, fit: SourceFit, source: Candidate, wander: np.ndarray
    ) -> Look:
        misfit = fit.misfit()
        notes = []
        if misfit > thresholds.MOST_SECOND_SOURCE:
            return self._failure(found(catalogue.TWO_SOURCES, db=-to_db(np.array(min(misfit, 1)))))
        for line in hearing.other_lines[:1]:
            db = float(to_db(np.array(line.power / source.power)))
            if fit.is_line and db > _RIVAL_LINE_DB:
                return self._failure(found(catalogue.TWO_SOURCES, db=abs(db)))
            if db > _NOTABLE_LINE_DB:
                hertz = self._in_words(np.median(fit.spectra.cycles[line.bins], keepdims=True))
                notes.append(found(catalogue.SPUR, hertz=hertz, db=db))
        if fit.is_line:
            notes.append(found(catalogue.NO_DELAY, hertz=self._in_words(np.array([fit.centre]))))
        own = look_from(fit, self._bins, wander, misfit)

        def spread(values: np.ndarray, axis: int, other: float) -> np.ndarray:
            """From the receivers that hear the source to all."""
            whole = np.full_like(values.take([0] * len(self._usable), axis), other)
            whole.swapaxes(0, axis)[fit.receivers] = values.swapaxes(0, axis)
            return whole

        assert own.noise_var is not None
        scale = self._scale[:, None].astype(float)
        delay = None
        if own.delay is not None:
            delay = spread(own.delay, 1, 0) + np.outer([1, 0], hearing.lags)
        return replace(
            own,
            y=spread(own.y, 0, 0) * scale,
            noise_var=spread(own.noise_var, 0, 1) * scale**2,
            parts={name: spread(part, 1, 0) for name, part in own.parts.items()},
            muted=tuple(self._muted),
            notes=tuple(notes),
            delay=delay,
        )


def _outweighs(fit: SourceFit, band: Candidate, line: Candidate) -> bool:
    is_wide = fit.bins.mean() > _WIDE_SHARE and np.median(fit.factor.snr) > 1
    return band.power > line.power * (10 ** (_LEAST_BAND_DB / 10) if is_wide else 1)
