# SPDX-License-Identifier: GPL-3.0-or-later
"""Opening recordings: SigMF files, Collections and archives, and raw captures."""

import tarfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from pathlib import Path, PurePosixPath
from typing import Any

from arraycal.capture import events
from arraycal.capture.events import Mark
from arraycal.errors import ArraycalError
from arraycal.files.reading import DEFAULTS, ReadOptions
from arraycal.files.recorder import EXTENSION_VERSION
from arraycal.files.samples import SampleFile
from arraycal.support import checks, limits
from arraycal.text import file_io, schema
from arraycal.text.json_text import parse_json

RAW_SUFFIXES = {
    **dict.fromkeys(("cf32", "fc32", "cfile", "iq", "bin", "dat", "raw"), "cf32"),
    **dict.fromkeys(("ci16", "sc16", "cs16"), "ci16"),
    "cu8": "cu8",
}
_FOR_EVER = 1 << 62


@dataclass(frozen=True)
class Recording:
    """Attributes:
    array: the data of the array description inside, if there is one.
    marks: in order of offset.
    """

    files: tuple[SampleFile, ...]
    sample_rate: float | None = None
    array: Any = None
    host: str = ""
    marks: list[Mark] = field(default_factory=list)
    time: datetime | None = None


def open_raw(paths: Sequence[Path], options: ReadOptions) -> Recording:
    """One file for each channel, as from File Sink blocks, or one file with all interleaved."""
    channels = (options.antennas or 1) if len(paths) == 1 else 1

    def datatype(path: Path) -> str:
        return options.sample_format or RAW_SUFFIXES.get(path.suffix[1:].lower(), "cf32")

    return Recording(tuple(SampleFile.whole(path, datatype(path), channels) for path in paths))


def open_sigmf(paths: Sequence[Path], options: ReadOptions = DEFAULTS) -> Recording:
    """The channels of all the recordings, Collections or archives, in the order given."""
    parts = [part for path in paths for part in _open_one(path)]
    first = parts[0]
    for part in parts[1:]:
        if (part.sample_rate, _gaps(part)) != (first.sample_rate, _gaps(first)):
            raise ArraycalError(
                f"{part.files[0].path} and {first.files[0].path} differ in sample rate, in start "
                "or in their gaps, so their samples are not simultaneous"
            )
    array = next((part.array for part in parts if part.array is not None), None)
    return replace(first, files=tuple(part.files[0] for part in parts), array=array)


def _gaps(recording: Recording) -> list[Mark]:
    return [mark for mark in recording.marks if mark.kind == events.TIME]


def _open_one(path: Path) -> list[Recording]:
    suffix = path.suffix.lower()
    if suffix == ".sigmf":
        with file_io.about(path):
            return _open_archive(path)
    if suffix == ".sigmf-collection":
        with file_io.about(path):
            collection = _mapping(parse_json(file_io.read_text(path)), "collection")
            parts = [
                _open_one(path.parent / f"{name}.sigmf-meta")[0] for name in _streams(collection)
            ]
        return _with_array(parts, collection)
    path = path.with_suffix(".sigmf-meta") if suffix == ".sigmf-data" else path
    with file_io.about(path):
        metadata = parse_json(file_io.read_text(path))
        name = _mapping(metadata, "global").get("core:dataset", f"{path.stem}.sigmf-data")
        data = file_io.as_path(name)
        return [_described(metadata, SampleFile.whole(path.parent / data.name, ""))]


def _open_archive(path: Path) -> list[Recording]:
    """Reads in place: nothing is unpacked."""
    try:
        with tarfile.open(path, "r:") as archive:
            members = {PurePosixPath(m.name).name: m for m in archive if m.isreg()}

            def document(name: str) -> Any:
                checks.whole(f"the size of {name}", members[name].size, 0, limits.TEXT_FILE_BYTES)
                with archive.extractfile(members[name]) as file:  # type: ignore[union-attr]
                    return parse_json(file.read().decode("utf-8-sig", "replace"))

            index = [name for name in members if name.endswith(".sigmf-collection")]
            collection = _mapping(document(index[0]), "collection") if index else {}
            stems = [
                name[: -len(".sigmf-meta")] for name in members if name.endswith(".sigmf-meta")
            ]
            if not index and len(stems) != 1:
                raise ArraycalError("an archive must hold one recording, or a Collection")
            parts = []
            for stem in _streams(collection) if index else stems:
                data = members[f"{stem}.sigmf-data"]
                samples = SampleFile(path, "", 1, data.size, data.offset_data)
                parts.append(_described(document(f"{stem}.sigmf-meta"), samples))
    except KeyError as error:
        raise ArraycalError(f"the archive lacks {error}") from None
    except tarfile.TarError as error:
        raise ArraycalError(f"not a whole, uncompressed SigMF archive: {error}") from None
    return _with_array(parts, collection)


def _with_array(parts: list[Recording], collection: dict[str, Any]) -> list[Recording]:
    return [replace(part, array=collection.get("arraycal:array", part.array)) for part in parts]


def _mapping(document: Any, key: str) -> dict[str, Any]:
    if not isinstance(document, dict) or not isinstance(document.get(key), dict):
        raise ArraycalError(f"this is not SigMF: it lacks the object `{key}`")
    return document[key]


def _entries(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = document.get(key) or []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ArraycalError(f"`{key}` must be a list of objects")
    return entries


def _streams(collection: dict[str, Any]) -> list[str]:
    names = []
    streams = collection.get("core:streams")
    for stream in streams if isinstance(streams, list) and streams else [None]:
        match stream:
            case {"name": str(name)} | [str(name), *_]:
                names.append(file_io.as_path(name).name.removesuffix(".sigmf-meta"))
            case _:
                raise ArraycalError("`core:streams` must name the recording of each channel")
    return names


def _described(metadata: Any, samples: SampleFile) -> Recording:
    info, captures = _mapping(metadata, "global"), _entries(metadata, "captures")
    for extension in _entries(info, "core:extensions"):
        if extension.get("name") == "arraycal":
            major = str(extension.get("version")).partition(".")[0]
            schema.require_version(major, EXTENSION_VERSION, "recording")

    def count(entry: dict[str, Any], key: str, default: int | None = None) -> int:
        return checks.whole(f"`{key}`", entry.get(key, default), 0, _FOR_EVER)

    header, *later = [count(capture, "core:header_bytes", 0) for capture in captures] or [0]
    if any(later):
        raise ArraycalError("headers between the samples are not supported")
    samples = replace(
        samples,
        datatype=str(info.get("core:datatype")),
        channels=checks.whole("`core:num_channels`", info.get("core:num_channels", 1), 1),
        offset=samples.offset + header,
        size=samples.size - header - count(info, "core:trailing_bytes", 0),
    )

    marks = [
        Mark(count(capture, "core:sample_start"), events.TIME, count(capture, "core:global_index"))
        for capture in captures
        if "core:global_index" in capture
    ]
    if info.get("arraycal:ideal") is True:
        marks.append(Mark(0, events.IDEAL))
    if info.get("arraycal:timed") is True:
        # Without a closing record the recording was cut short, and all that it holds is used.
        cleared = count(info, "arraycal:cleared_tick", _FOR_EVER)
        marks += [Mark(0, events.TIMED), Mark(0, events.CLEAR, cleared)]
    marks += [
        Mark(0, note["core:label"], count(note, "arraycal:tick"))
        for note in _entries(metadata, "annotations")
        if note.get("core:label") in events.TX_FAULTS
    ]
    rate = info.get("core:sample_rate")
    return Recording(
        (samples,),
        None if rate is None else checks.real("`core:sample_rate`", rate, 0),
        info.get("arraycal:array"),
        str(info.get("arraycal:host") or ""),
        sorted(marks, key=lambda mark: mark.offset),
        _time(captures[0].get("core:datetime")) if captures else None,
    )


def _time(text: Any) -> datetime | None:
    try:
        return datetime.fromisoformat(str(text)[:19]).replace(tzinfo=timezone.utc)
    except ValueError:
        return None
