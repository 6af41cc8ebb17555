# SPDX-License-Identifier: GPL-3.0-or-later
import json
import shutil
import tarfile
import tracemalloc

import numpy as np
import pytest
import sigmf

import arraycal as ac
from arraycal.cli.main import main
from arraycal.files import recording
from arraycal.files import sigmf as sigmf_files
from arraycal.files.measured import ReadOptions
from arraycal.files.recorder import Recorder
from arraycal.replay import replay
from arraycal.simulation.channel import Channel
from arraycal.simulation.stream import ChannelStream
from flowgraphs import ROOT
from marks import slow

SAMPLE = ROOT / "tests/files/samples/recording-1.sigmf-meta"
ARRAY = ac.load_array("example:star")
CHANNEL = Channel.draw(ARRAY.replace(simulation={"line_loss_db": 3}))
HEARD = ChannelStream(CHANNEL)(np.tile(ARRAY.schedule.samples(), 3))
C = CHANNEL.rx.gain / CHANNEL.tx.gain
FORMATS = {
    "cf32_le": ("<f4", 1, 0),
    "ci16_le": ("<i2", 32767, 0),
    "ci16_be": (">i2", 32767, 0),
    "cu8": ("u1", 127, 127.5),
}


def write_samples(path, samples, datatype):
    dtype, scale, offset = FORMATS[datatype]
    values = np.ascontiguousarray(samples.T).view(np.float32) * scale + offset
    (values if scale == 1 else values.round()).astype(dtype).tofile(path)


def write_sigmf(stem, samples, datatype):
    """With the SigMF library, as another program would."""
    write_samples(f"{stem}.sigmf-data", samples, datatype)
    info = {"core:datatype": datatype, "core:sample_rate": 1e6, "core:num_channels": len(samples)}
    file = sigmf.SigMFFile(data_file=f"{stem}.sigmf-data", global_info=info)
    file.add_capture(0)
    file.tofile(f"{stem}.sigmf-meta")


def assert_solves(tmp_path, *arguments):
    assert (
        main(
            ["solve", *map(str, arguments), "-a", "example:star", "-o", str(tmp_path / "cal.json")]
        )
        == 0
    )
    np.testing.assert_allclose(ac.load_calibration(tmp_path / "cal.json").c, C / C[0], rtol=0.005)


def test_a_recording_of_format_version_1_replays(tmp_path):
    """This also holds the sequences and the layout of a sounding to what they were."""
    assert main(["solve", str(SAMPLE), "-o", str(tmp_path / "cal.json")]) == 0
    found = ac.load_calibration(tmp_path / "cal.json")
    np.testing.assert_allclose(found.c, [0.5043 - 0.6456j, 1, -0.619 - 0.7901j], atol=0.01)
    assert np.sqrt(found.budget["c"]["noise"].sum(axis=0)).max() < 0.01


@pytest.mark.parametrize("datatype", FORMATS)
def test_interleaved_recordings(datatype, tmp_path):
    write_sigmf(tmp_path / "r", HEARD, datatype)
    assert_solves(tmp_path, tmp_path / "r.sigmf-data")


def test_collections_and_archives(tmp_path):
    for m in range(4):
        write_sigmf(tmp_path / f"z{9 - m}", HEARD[m : m + 1], "ci16_le")
    names = [f"z{9 - m}.sigmf-meta" for m in range(4)]
    sigmf.SigMFCollection(names, base_path=tmp_path).tofile(tmp_path / "all")
    assert_solves(tmp_path, tmp_path / "all.sigmf-collection")
    with tarfile.open(tmp_path / "packed.sigmf", "w") as archive:
        for path in tmp_path.glob("*.sigmf-*"):
            archive.add(path, f"packed/{path.name}")
    assert_solves(tmp_path, tmp_path / "packed.sigmf")


@pytest.mark.parametrize(
    ("datatype", "suffix", "options"),
    [("cf32_le", "", []), ("cu8", ".cu8", []), ("ci16_le", ".bin", ["--raw", "ci16"])],
)
def test_raw_captures_with_one_file_a_channel(datatype, suffix, options, tmp_path):
    for m in range(4):
        write_samples(tmp_path / f"{m}{suffix}", HEARD[m : m + 1, : -m or None], datatype)
    assert_solves(tmp_path, *(tmp_path / f"{m}{suffix}" for m in range(4)), *options)


def test_a_recording_cut_short_yields_the_soundings_that_it_holds(tmp_path):
    Recorder(tmp_path / "r", ARRAY).write(list(HEARD))
    sigmf.sigmffile.fromfile(str(tmp_path / "r.sigmf-meta")).validate()
    for samples, soundings in ((2.5, 2), (1.1, 1), (0.4, 0)):
        with (tmp_path / "r.sigmf-data").open("r+b") as data:
            data.truncate(int(samples * ARRAY.schedule.period) * 32 + 5)
        opened = sigmf_files.open_sigmf([tmp_path / "r.sigmf-meta"])
        if soundings:
            assert replay(opened, ARRAY).measured == soundings
        else:
            with pytest.raises(ac.ArraycalError, match="gave no calibration"):
                replay(opened, ARRAY)
    with pytest.raises(ac.ArraycalError, match="never overwritten"):
        Recorder(tmp_path / "r.sigmf-meta", ARRAY)


@pytest.mark.parametrize("longer", [40, slow(90)])
def test_replay_takes_constant_memory(longer, tmp_path):
    peaks = []
    for repeats in (15, longer):
        write_samples(tmp_path / "r.cf32", np.tile(HEARD, repeats), "cf32_le")
        tracemalloc.start()
        assert (
            replay(recording.open_raw([tmp_path / "r.cf32"], ReadOptions(4)), ARRAY).measured
            == 3 * repeats
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"core:datatype": "rf32_le"}, "not a complex one"),
        ({"core:num_channels": 2}, "2 channels and the array 3"),
        ({"core:sample_rate": 2e6}, "2e+06 S/s"),
        ({"arraycal:array": None}, "give --array"),
        ({"core:extensions": [{"name": "arraycal", "version": "2.0.0"}]}, "format version 2"),
    ],
)
def test_a_recording_that_does_not_match_is_refused(change, cause, tmp_path, capsys):
    metadata = json.loads(SAMPLE.read_text())
    metadata["global"] |= change
    (tmp_path / "r.sigmf-meta").write_text(json.dumps(metadata))
    shutil.copy(SAMPLE.with_suffix(".sigmf-data"), tmp_path / "r.sigmf-data")
    assert main(["solve", str(tmp_path / "r.sigmf-meta")]) == 1
    assert cause in capsys.readouterr().err
