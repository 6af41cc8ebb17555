# SPDX-License-Identifier: GPL-3.0-or-later
"""Writing a corrected recording: a file of cf32 for each of the input's, and SigMF for SigMF."""

import contextlib
import hashlib
import itertools
import json
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from arraycal.calibrating.correcting import Correction
from arraycal.files import outputs
from arraycal.files.recorder import EXTENSION
from arraycal.files.recording import Recording, read_chunks
from arraycal.files.sigmf import COLLECTION, META, first_index
from arraycal.support import checks
from arraycal.text import file_io

Document = dict[str, Any]
_START, _COUNT = "core:sample_start", "core:sample_count"
_INDEX, _TIME = "core:global_index", "core:datetime"
_OF_THE_OLD_BYTES = (
    *("core:sha512", "core:dataset", "core:data_doi", "core:meta_doi", "core:collection_doi"),
    *("core:header_bytes", "core:trailing_bytes"),
)


class CorrectedCopy:
    """The corrected copy, in `folder`, of the `recording` that was opened from `paths`.

    Attributes:
        channels: of each of the recording's files.
        targets: where its samples go.
    """

    def __init__(self, recording: Recording, paths: Sequence[Path], folder: Path) -> None:
        self._recording, self._folder = recording, folder
        self._inputs = [*paths, *recording.sources, *(file.path for file in recording.files)]
        edges = itertools.accumulate((file.channels for file in recording.files), initial=0)
        self.channels = [range(*pair) for pair in itertools.pairwise(edges)]
        names = [f"{name}.sigmf-data" for name, _ in recording.metadata]
        names = names or [f"{file.path.stem}.cf32" for file in recording.files]
        self.targets = [folder / name for name in names]

    @property
    def was_corrected(self) -> bool:
        return any("arraycal:applied" in old["global"] for _, old in self._recording.metadata)

    def documents(
        self,
        correction: Correction,
        span: range,
        reference: int,
        rate: float | None,
        note: Document,
    ) -> dict[Path, bytes]:
        """The metadata files. `note` says in them what was applied."""
        described = list(zip(self._recording.metadata, self.channels, strict=False))
        documents, streams = {}, []
        for (name, old), own in described:
            timed = next(metadata for (_, metadata), held in described if reference in held)
            late = int(correction.late[own[0]]) if len(own) == 1 else 0
            with file_io.about(name + META):
                content = _encoded(_corrected_metadata(old, timed, span, late, rate, note))
            documents[self._folder / (name + META)] = content
            streams.append({"name": name, "hash": hashlib.sha512(content).hexdigest()})
        for name, old in self._recording.collections.items():
            new = _marked(old["collection"], note) | {"core:streams": streams}
            documents[self._folder / (name + COLLECTION)] = _encoded(old | {"collection": new})
        return documents

    def write(
        self,
        correction: Correction,
        span: range,
        documents: dict[Path, bytes],
        other_inputs: Sequence[Path],
        progress: Callable[[float], None],
    ) -> None:
        """No file appears until all are whole."""
        with file_io.about(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
        kind = outputs.CORRECTED_SIGMF if documents else outputs.UNRECOGNISED
        written = [(path, kind) for path in (*self.targets, *documents)]
        outputs.require_safe(written, [*self._inputs, *other_inputs])
        done = 0

        def samples(index: int) -> Iterator[bytes]:
            nonlocal done
            file = self._recording.files[index]
            chunks = _finite(read_chunks([file]), file.name)
            with contextlib.closing(chunks):
                for y in correction.applied(chunks, self.channels[index], span):
                    yield y.T.astype("<c8", copy=False).tobytes()
                    done += y.size
                    progress(done / (len(span) * self._recording.channels))

        contents: dict[Path, Iterable[bytes]] = {
            target: samples(index) for index, target in enumerate(self.targets)
        }
        file_io.write_together(contents | {path: [x] for path, x in documents.items()})


def _encoded(document: Document) -> bytes:
    return json.dumps(document, indent=2).encode() + b"\n"


def _finite(chunks: Iterable[np.ndarray], name: str) -> Generator[np.ndarray, None, None]:
    """Replaces samples that are not finite by 0, since a filter would spread them."""
    count = 0
    try:
        for chunk in chunks:
            is_bad = ~np.isfinite(chunk)
            count += np.count_nonzero(is_bad)
            yield np.where(is_bad, np.complex64(0), chunk) if is_bad.any() else chunk
    finally:
        if count:
            checks.warn("%a: samples that are NaN or infinite were taken as 0: %d.", name, count)


def _corrected_metadata(
    old: Document,
    reference: Document,
    span: range,
    late: int,
    rate: float | None,
    applied: Document,
) -> Document:
    """The metadata of the samples in `span`. Aligned channels share the `reference`'s times.

    Annotations stay on their own samples, which were so many `late`.
    """
    origin = first_index(old)
    return old | {
        "global": _marked(old["global"], applied) | {"core:datatype": "cf32_le"},
        "captures": _captures(old, reference, origin, span, rate),
        "annotations": _annotations(old, origin, span.start + late, len(span)),
    }


def _kept(fields: Document) -> Document:
    return {key: value for key, value in fields.items() if key not in _OF_THE_OLD_BYTES}


def _marked(fields: Document, applied: Document) -> Document:
    """`fields` with a note of what was applied, and with our extension, which defines its key."""
    extensions = fields.get("core:extensions") or []
    if isinstance(extensions, dict):  # as before version 1 of SigMF
        extensions = extensions | {"arraycal": "optional"}
    elif not any(isinstance(each, dict) and each.get("name") == "arraycal" for each in extensions):
        extensions = [*extensions, EXTENSION]
    return _kept(fields) | {"core:extensions": extensions, "arraycal:applied": applied}


def _captures(
    old: Document, reference: Document, origin: int, span: range, rate: float | None
) -> list[Document]:
    captures = old.get("captures") or []
    times = {c.get(_START, 0): c[_TIME] for c in reference.get("captures") or [] if _TIME in c}
    # An index that is left out equals the start, which is about to change.
    is_implied = any(_INDEX in c for c in captures) and "arraycal:timed" not in old["global"]
    by_start = {}
    for capture in sorted(map(_kept, captures), key=lambda each: each.get(_START, 0)):
        start = capture.get(_START, 0)
        if is_implied:
            capture.setdefault(_INDEX, start)
        if start in times:
            capture[_TIME] = times[start]
        place = start - origin - span.start
        if place < len(span):  # of those that began before the span, the last one stays
            by_start[max(place, 0)] = _later(capture, -place, rate) if place < 0 else capture
    return [capture | {_START: origin + place} for place, capture in by_start.items()]


def _later(capture: Document, samples: int, rate: float | None) -> Document:
    """A capture's index and time, moved on by `samples` because its start was cut off."""
    if _INDEX in capture:
        capture[_INDEX] += samples
    if (text := capture.pop(_TIME, None)) is not None:
        try:
            began = np.datetime64(re.sub(r"(Z|\+00:00)$", "", str(text)), "ns")
            capture[_TIME] = f"{began + np.timedelta64(round(1e9 * samples / (rate or 0)), 'ns')}Z"
        except (ValueError, ZeroDivisionError):
            checks.warn("The time %a is left out: it is unreadable, or there is no rate.", text)
    return capture


def _annotations(old: Document, origin: int, first: int, count: int) -> list[Document]:
    """The annotations on `count` samples from `first` on. One without a length has no end."""
    notes = old.get("annotations") or []
    kept = []
    for note in notes:
        start = checks.whole(f"`{_START}`", note.get(_START, origin), 0, 1 << 62) - origin - first
        moved = {_START: origin + max(start, 0)}
        if _COUNT in note:
            stop = start + checks.whole(f"`{_COUNT}`", note[_COUNT], 0, 1 << 62)
            moved[_COUNT] = min(stop, count) - max(start, 0)
            if start < 0 and stop <= 0:
                continue
        if start < count:
            kept.append(note | moved)
    if lost := len(notes) - len(kept):
        checks.warn("Annotations on samples that are left out go with them: %d.", lost)
    return kept
