# SPDX-License-Identifier: GPL-3.0-or-later
"""Writing a corrected recording: a file of cf32 for each of the input's, and SigMF for SigMF."""

import contextlib
import itertools
import json
import logging
import os
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from arraycal.calibrating.correcting import Correction
from arraycal.files import corrected_sigmf, outputs
from arraycal.files.corrected_sigmf import COLLECTION, META, Document
from arraycal.files.recording import Recording, read_chunks
from arraycal.text import file_io

_log = logging.getLogger("arraycal")


class CorrectedCopy:
    """Of the `recording` that was opened from `paths`, in `folder`.

    Attributes:
        channels: of each of the recording's files.
        targets: where its samples go.
    """

    def __init__(self, recording: Recording, paths: Sequence[Path], folder: Path) -> None:
        self._recording, self._folder = recording, folder
        self._inputs = [*paths, *recording.sources, *(file.path for file in recording.files)]
        self._described = corrected_sigmf.metadata_of(recording)
        self._collections = corrected_sigmf.collections_of(paths, recording)
        edges = itertools.accumulate((file.channels for file in recording.files), initial=0)
        self.channels = [range(*pair) for pair in itertools.pairwise(edges)]
        self.targets = [
            folder / (f"{described[0]}.sigmf-data" if described else f"{file.path.stem}.cf32")
            for file, described in zip(recording.files, self._described, strict=True)
        ]

    @property
    def was_corrected(self) -> bool:
        return any("arraycal:applied" in each[1]["global"] for each in self._described if each)

    def documents(
        self,
        correction: Correction,
        span: range,
        reference: int,
        rate: float | None,
        note: Document,
    ) -> dict[Path, bytes]:
        """The metadata files. `note` says in them what was applied."""
        timed = next(
            d for d, own in zip(self._described, self.channels, strict=True) if reference in own
        )
        metas = {}
        for described, own in zip(self._described, self.channels, strict=True):
            if described and timed:
                name, old = described
                late = int(correction.late[own[0]]) if len(own) == 1 else 0
                with file_io.about(name + META):
                    new = corrected_sigmf.corrected_metadata(old, timed[1], span, late, rate, note)
                metas[name] = _encoded(new)
        documents = {self._folder / (name + META): content for name, content in metas.items()}
        for name, old in self._collections.items():
            new = corrected_sigmf.corrected_collection(old, metas, note)
            documents[self._folder / (name + COLLECTION)] = _encoded(new)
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
        _write_together(self._folder, contents | {path: [x] for path, x in documents.items()})


def _encoded(document: Document) -> bytes:
    return json.dumps(document, indent=2).encode() + b"\n"


def _finite(chunks: Iterable[np.ndarray], name: str) -> Generator[np.ndarray, None, None]:
    """A filter would spread one NaN over all its neighbours."""
    count = 0
    try:
        for chunk in chunks:
            is_bad = ~np.isfinite(chunk)
            count += np.count_nonzero(is_bad)
            yield np.where(is_bad, np.complex64(0), chunk) if is_bad.any() else chunk
    finally:
        if count:
            _log.warning("%a: samples that are NaN or infinite were taken as 0: %d.", name, count)


def _write_together(folder: Path, contents: dict[Path, Iterable[bytes]]) -> None:
    with file_io.about(folder), tempfile.TemporaryDirectory(".part", ".", folder) as scratch:
        for target, pieces in contents.items():
            with file_io.about(target), Path(scratch, target.name).open("wb") as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
        for target in contents:
            Path(scratch, target.name).replace(target)
