# SPDX-License-Identifier: GPL-3.0-or-later
"""SigMF metadata, carried over to corrected samples so that they stay true."""

import hashlib
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from arraycal.files import archives
from arraycal.files.recorder import EXTENSION_VERSION
from arraycal.files.recording import Recording
from arraycal.support import checks, limits
from arraycal.text import file_io
from arraycal.text.file_io import parse_json

Document = dict[str, Any]
META, COLLECTION = ".sigmf-meta", ".sigmf-collection"
_START, _COUNT = "core:sample_start", "core:sample_count"
_INDEX, _TIME = "core:global_index", "core:datetime"
_OF_THE_OLD_BYTES = (
    *("core:sha512", "core:dataset", "core:data_doi", "core:meta_doi", "core:collection_doi"),
    *("core:header_bytes", "core:trailing_bytes"),
)
_log = logging.getLogger("arraycal")


def metadata_of(recording: Recording) -> list[tuple[str, Document] | None]:
    """For each file of samples, the name and the metadata of its recording; None if it is raw."""
    sources = (path for path in recording.sources if path.suffix.lower() == META)
    found: list[tuple[str, Document] | None] = []
    for file in recording.files:
        if file.member is not None:
            found.append(_describing(file.path, PurePosixPath(file.member)))
        elif path := next(sources, None):
            found.append((path.stem, parse_json(file_io.read_text(path))))
        else:
            found.append(None)
    return found


def collections_of(paths: Sequence[Path], recording: Recording) -> dict[str, Document]:
    """Those among the `paths` that were opened, or inside them, by name."""
    found = {
        path.stem: parse_json(file_io.read_text(path))
        for path in paths
        if path.suffix.lower() == COLLECTION
    }
    if len(recording.files) > 1:
        for archive in {file.path for file in recording.files if file.member}:
            found |= {place.stem: document for place, document in _inside(archive, COLLECTION)}
    return found


def corrected_collection(old: Document, metas: Mapping[str, bytes], applied: Document) -> Document:
    """`metas` are the new metadata files by the recordings' names, in the order of the channels."""
    streams = [{"name": name, "hash": hashlib.sha512(x).hexdigest()} for name, x in metas.items()]
    return old | {"collection": _marked(old["collection"], applied) | {"core:streams": streams}}


def corrected_metadata(
    old: Document,
    reference: Document,
    span: range,
    late: int,
    rate: float | None,
    applied: Document,
) -> Document:
    """For the `reference`'s samples in `span`, whose times all the aligned channels now share.

    Annotations stay on their own samples, which were so many `late`.
    """
    starts = [capture.get(_START, 0) for capture in old.get("captures") or []]
    offset = old["global"].get("core:offset", 0)
    origin = offset if starts and min(starts) >= offset else 0
    return old | {
        "global": _marked(old["global"], applied) | {"core:datatype": "cf32_le"},
        "captures": _captures(old, reference, origin, span, rate),
        "annotations": _annotations(old, origin, span.start + late, len(span)),
    }


def _inside(archive: Path, ending: str) -> Iterator[tuple[PurePosixPath, Any]]:
    for name in archives.members(archive):
        if name.endswith(ending):
            with file_io.about(archive), archives.opened(archive, name) as file:
                text = file.read(limits.TEXT_FILE_BYTES).decode("utf-8-sig", "replace")
                document = parse_json(text)
            yield PurePosixPath(name), document


def _describing(archive: Path, data: PurePosixPath) -> tuple[str, Document]:
    def describes(place: PurePosixPath, document: Any) -> bool:
        match document:
            case {"global": {"core:dataset": str(name)}}:
                return place.with_name(Path(name).name) == data
        return place.with_suffix(".sigmf-data") == data

    return next((at.stem, each) for at, each in _inside(archive, META) if describes(at, each))


def _kept(fields: Document) -> Document:
    return {key: value for key, value in fields.items() if key not in _OF_THE_OLD_BYTES}


def _marked(fields: Document, applied: Document) -> Document:
    """With what was done, and with our extension, which defines that key."""
    extensions = fields.get("core:extensions") or []
    if isinstance(extensions, dict):  # as before version 1 of SigMF
        extensions = extensions | {"arraycal": "optional"}
    elif not any(isinstance(each, dict) and each.get("name") == "arraycal" for each in extensions):
        ours = {"name": "arraycal", "version": f"{EXTENSION_VERSION}.0.0", "optional": True}
        extensions = [*extensions, ours]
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
    """As it is so many samples after its start."""
    if _INDEX in capture:
        capture[_INDEX] += samples
    if (text := capture.pop(_TIME, None)) is not None:
        try:
            began = np.datetime64(re.sub(r"(Z|\+00:00)$", "", str(text)), "ns")
            capture[_TIME] = f"{began + np.timedelta64(round(1e9 * samples / (rate or 0)), 'ns')}Z"
        except (ValueError, ZeroDivisionError):
            _log.warning("The time %a is left out: it is unreadable, or there is no rate.", text)
    return capture


def _annotations(old: Document, origin: int, first: int, count: int) -> list[Document]:
    """On the `count` samples from `first` on. One without a length reaches to the end."""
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
        _log.warning("Annotations on samples that are left out go with them: %d.", lost)
    return kept
