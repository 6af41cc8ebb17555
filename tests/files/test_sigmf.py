# SPDX-License-Identifier: GPL-3.0-or-later
"""SigMF as the specification has it, and as other recorders write it."""

import json
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

import arraycal as ac
from arraycal.capture import events
from arraycal.files.sigmf import open_sigmf
from arraycal.simulation.channel import Channel
from arraycal.simulation.stream import ChannelStream
from commands import refusal, solved
from splitter import kinds


@pytest.fixture
def rack(here):
    """Samples of six soundings, which `a.yml` describes, and the true c."""
    array = ac.load_array("example:n310").replace(sounding={"period": 0})
    array.save("a.yml")
    channel = Channel.draw(array)
    c = channel.rx.gain / channel.tx.gain
    return ChannelStream(channel)(np.tile(array.schedule.samples(), 6)), c / c[0]


def record(name, x, captures=({},), annotations=(), **info):
    x.T.astype("c8").tofile(f"{name}.sigmf-data")
    own = {"core:datatype": "cf32_le", "core:num_channels": len(x), "core:version": "1.2.0"}
    metadata = {
        "global": own | {key.replace("_", ":", 1): value for key, value in info.items()},
        "captures": [{"core:sample_start": 0} | capture for capture in captures],
        "annotations": list(annotations),
    }
    Path(f"{name}.sigmf-meta").write_text(json.dumps(metadata))
    return [f"{name}.sigmf-meta", f"{name}.sigmf-data"]


@pytest.mark.parametrize("retunes", [False, True])
def test_the_recordings_frequency_labels_the_result_and_a_mismatch_is_a_fault(retunes, rack):
    x, _ = rack
    stated = ac.load_array("a.yml").sounding.frequency
    later = {"core:sample_start": x.shape[1] // 2 * retunes, "core:frequency": 915e6}
    record("r", x, [{"core:frequency": stated}] * retunes + [later])
    found = solved("r.sigmf-meta", "-a", "a.yml", code=3)
    assert found.settings.frequency_hz == 915e6
    assert "wrong_frequency" in kinds(found)


def test_indices_count_from_the_offset_and_a_global_index_defaults_to_the_start(here):
    captures = [{"core:sample_start": 500}, {"core:sample_start": 560, "core:global_index": 900}]
    record("r", np.ones((1, 100)), captures, core_offset=500)
    assert open_sigmf([here / "r.sigmf-meta"]).marks == [
        (0, events.TIME, 500),
        (60, events.TIME, 900),
    ]


def test_only_a_required_extension_is_refused(rack, capsys):
    x, c = rack
    theirs = [{"core:sample_start": 5, "core:label": "underflow"}]
    for optional in (True, False):
        record("r", x, annotations=theirs, core_extensions=[{"name": "x", "optional": optional}])
        if optional:
            np.testing.assert_allclose(solved("r.sigmf-meta", "-a", "a.yml").c, c, rtol=0.01)
    assert "extension 'x'" in refusal(capsys, "solve", "r.sigmf-meta", "-a", "a.yml")


@pytest.mark.parametrize("name", ["r.sigmf", "r.sigmf.gz", "r.sigmf.xz", "r.sigmf.zip"])
def test_archives_may_be_compressed_and_hold_several_recordings(name, rack, here):
    x, c = rack
    files = [path for m in (3, 1, 0, 2) for path in record(f"rx{8 + m}", x[[m]])]
    (here / "._rx8.sigmf-meta").write_bytes(b"\0\5\26\7")
    mode = "w:" + name.removeprefix("r.sigmf").strip(".")
    with (
        zipfile.ZipFile(name, "w", 8)
        if name.endswith("zip")
        else tarfile.open(name, mode) as archive
    ):
        for path in ["._rx8.sigmf-meta", *files]:
            (archive.write if name.endswith("zip") else archive.add)(path, f"./all/{path}")
    np.testing.assert_allclose(solved(name, "-a", "a.yml").c, c, rtol=0.01)


def test_one_of_an_archives_recordings_can_be_named(rack, capsys):
    x, c = rack
    with tarfile.open("r.sigmf", "w") as archive:
        for path in record("morning", 0 * x) + record("evening", x):
            archive.add(path)
    assert "evening, morning: name one" in refusal(capsys, "solve", "r.sigmf", "-a", "a.yml")
    np.testing.assert_allclose(
        solved("r.sigmf", "-a", "a.yml", "--variable", "evening").c, c, rtol=0.01
    )


def test_floats_in_a_converters_counts_are_not_clipping(rack):
    x, c = rack
    record("r", np.rint(32767 * x))
    np.testing.assert_allclose(solved("r.sigmf-meta", "-a", "a.yml").c, c, rtol=0.01)
