# SPDX-License-Identifier: GPL-3.0-or-later
"""`arraycal apply`, on sums of tones whose value at any delay has a closed form."""

import hashlib
import json
import tarfile
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sigmf

import arraycal as ac
from arraycal.cli.main import main
from arraycal.files import corrected, recording
from commands import refusal, solved

RATE, N = 1e6, 6000
BETA = np.array([1, 2 * np.exp(0.5j), 0.5 * np.exp(-2j)])
LATE = np.array([0, 3.5, -40.25])
FILES = ["rx0.cf32", "rx1.cf32", "rx2.cf32"]
TONES = np.linspace(-0.49, 0.49, 23)


def tones(n):
    return 0.01 * np.exp(2j * np.pi * np.outer(n, TONES) + 1j * np.arange(23) ** 2).sum(axis=1)


def heard():
    return np.array([b * tones(np.arange(N) - d) for b, d in zip(BETA, LATE, strict=True)], "c8")


def table(path="cal.csv", late=LATE):
    rows = (f"{m},{b.real},{b.imag},{late[m] / RATE},{RATE}\n" for m, b in enumerate(BETA))
    Path(path).write_text("antenna,beta_re,beta_im,beta_delay_s,sample_rate\n" + "".join(rows))


@pytest.fixture
def raw(here):
    table()
    for name, x in zip(FILES, heard(), strict=True):
        x.tofile(name)


def apply(*words):
    assert main(["apply", *map(str, words), "-o", "out"]) == 0


def written(names=FILES):
    return np.array([np.fromfile(f"out/{name}", "c8") for name in names])


def assert_is_the_source(y, first=40, within=2e-5):
    """Away from the ends, where the filters lack samples."""
    source = tones(first + np.arange(y.shape[1]))
    assert abs(y - source)[:, 560:-560].max() < within


@pytest.mark.parametrize("at_once", [1, 5000, 1 << 19])
def test_delays_are_undone_and_chunks_leave_no_trace(at_once, raw, monkeypatch, capsys):
    monkeypatch.setattr(recording, "_SAMPLES_AT_ONCE", at_once)
    apply("cal.csv", *FILES)
    assert written().shape == (3, N - 44)
    assert_is_the_source(written())
    assert capsys.readouterr().out.split()[-9:] == ["0", "40", "4", "1", "44", "0", "2", "0", "44"]


def test_padding_keeps_every_sample_of_files_of_unequal_length(raw):
    table(late=[0, 3, -40])
    heard()[0, :5000].tofile(FILES[0])
    apply("cal.csv", *FILES, "--pad")
    for y, name, beta, zeros in zip(written(), FILES, BETA, (3, 0, 43), strict=True):
        x = np.fromfile(name, "c8") / beta
        np.testing.assert_allclose(y, np.pad(x, (zeros, N + 43 - zeros - len(x))), atol=1e-7)


@pytest.mark.parametrize(
    ("ending", "kind", "scale", "zero"),
    [
        ("cf32", "f4", 1, 0),
        ("ci16", "i2", 32768, 0),
        ("cs8", "i1", 128, 0),
        ("cu8", "u1", 128, 127.5),
    ],
)
def test_an_interleaved_file_of_each_type(ending, kind, scale, zero, raw):
    parts = heard().T.copy().view("f4") * scale + zero
    (parts if scale == 1 else parts.round()).astype(kind).tofile(f"all.{ending}")
    apply("cal.csv", f"all.{ending}", "--channels", 3)
    y = written(["all.cf32"]).reshape(-1, 3).T
    assert_is_the_source(y, within=2e-5 if scale == 1 else 4 / scale)


def test_samples_saved_as_text(raw):
    for m, x in enumerate(heard()):
        np.savetxt(
            f"rx{m}.csv", x.view("f4").reshape(-1, 2), delimiter=",", header="I,Q", comments=""
        )
    apply("cal.csv", "rx0.csv", "rx1.csv", "rx2.csv")
    assert_is_the_source(written())


@pytest.mark.parametrize(("bins", "echo"), [(1, 0), (32, 0.3)])
def test_solving_the_outputs_gives_unity_and_no_delay(bins, echo, here):
    source, *noise = np.random.default_rng(0).standard_normal((4, 60_000, 2)) @ [0.1, 0.1j]
    turn = -2j * np.pi * np.fft.fftfreq(len(source))
    for m, late in enumerate([0, 700.5, -40.25]):
        response = BETA[m] * np.exp(turn * late) * (1 + m * echo / 2 * np.exp(2 * turn))
        (np.fft.ifft(np.fft.fft(source) * response) + 0.01 * noise[m]).astype("c8").tofile(FILES[m])
    solved(*FILES, "--mode", "rx", "--bins", bins)
    apply("out.json", *FILES)
    again = ac.estimate_receivers(written(), bins=bins)
    assert abs(again.beta - 1).max() < 0.01
    assert abs(again.delay_s("beta")).max() < 0.005


@pytest.mark.parametrize(
    ("mode", "option", "power"),
    [
        ("full", "", (0, -1)),
        ("relative", "", (-1, 1)),
        ("tx", "", (-1, 0)),
        ("full", "tx", (-1, 0)),
    ],
)
def test_the_correction_follows_the_mode_or_the_option(mode, option, power, raw):
    stored = Path(__file__).parents[1] / f"released/0.2.0/{mode}.json"
    apply(stored, *FILES, *(["--correction", option] if option else []))
    weights = np.array([1, 0.8j, -1.25]) ** power[0] * BETA ** power[1]
    np.testing.assert_allclose(written(), heard() * weights[:, None], atol=1e-6)


def test_a_swept_table_is_read_at_the_recordings_carrier(raw, capsys):
    freq_hz = np.linspace(2.39e9, 2.42e9, 31)
    gains = BETA[:, None] * np.exp(-2j * np.pi * np.outer([0, 5e-8, -2e-8], freq_hz - 2.4e9))
    rows = (f"{m},{f},{gains[m, k]}\n" for m in range(3) for k, f in enumerate(freq_hz))
    Path("swept.csv").write_text("antenna,freq_hz,y\n" + "".join(rows))
    for name, beta, late in zip(FILES, BETA, [0, 0.05, -0.02], strict=True):
        (beta * tones(np.arange(N) - late)).astype("c8").tofile(name)
    assert "--sample-rate" in refusal(capsys, "apply", "swept.csv", *FILES, "-o", "out")
    apply("swept.csv", *FILES, "--sample-rate", "1MHz", "--frequency", "2.4GHz")
    assert_is_the_source(written(), first=0)
    assert "warning" not in capsys.readouterr().err


def record(name, x):
    data = b"head" + x.T.astype(">c16").tobytes()
    Path(f"{name}.sigmf-data").write_bytes(data)
    info = {"core:datatype": "cf64_be", "core:version": "1.0.0", "core:sample_rate": RATE}
    info |= {"core:num_channels": len(x), "core:sha512": hashlib.sha512(data).hexdigest()}
    start = {"core:datetime": "2024-12-31T23:59:59.999990001Z", "core:header_bytes": 4}
    captures = [
        {"core:sample_start": 0, "core:global_index": 100, "core:frequency": 8e8} | start,
        {"core:sample_start": 3000, "core:global_index": 9000, "core:frequency": 8e8},
    ]
    notes = [
        {"core:sample_start": first, "core:sample_count": count}
        for first, count in ((0, 10), (30, 100), (2000, 5))
    ]
    document = {"global": info | {"core:author": "me"}, "captures": captures, "annotations": notes}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(document))


def annotated(recording):
    return [(n["core:sample_start"], n["core:sample_count"]) for n in recording.get_annotations()]


def test_sigmf_keeps_its_times_and_annotations_true(raw, capsys, caplog):
    record("all", heard())
    for _ in range(2):  # it may replace its own output
        apply("cal.csv", "all.sigmf-meta")
    assert "has gaps" in capsys.readouterr().err and "Annotations" in caplog.text
    copy = sigmf.sigmffile.fromfile("out/all.sigmf-meta")
    copy.validate()
    assert_is_the_source(copy.read_samples().T)
    first, second = copy.get_captures()
    assert first["core:datetime"] == "2025-01-01T00:00:00.000030001Z"
    assert (first["core:sample_start"], first["core:global_index"]) == (0, 140)
    assert (second["core:sample_start"], second["core:global_index"]) == (2960, 9000)
    assert annotated(copy) == [(0, 90), (1960, 5)]
    assert copy.get_global_field("core:author") == "me"


@pytest.mark.parametrize("given", ["set.sigmf-collection", "set.sigmf"])
def test_a_collection_stays_one_and_each_channel_keeps_its_annotations(given, raw):
    for name, x in zip("cab", heard(), strict=True):
        record(name, x[None])
    streams = [{"name": name, "hash": ""} for name in "cab"]
    Path("set.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    with tarfile.open("set.sigmf", "w") as archive:
        for path in Path().glob("*.sigmf-*"):
            archive.add(path, f"set/{path}")
    apply("cal.csv", given)
    assert_is_the_source(written([f"{name}.sigmf-data" for name in "cab"]))
    new = json.loads(Path("out/set.sigmf-collection").read_text())["collection"]["core:streams"]
    for stream, start in zip(new, (1960, 1956, 2000), strict=True):
        meta = Path(f"out/{stream['name']}.sigmf-meta")
        assert stream["hash"] == hashlib.sha512(meta.read_bytes()).hexdigest()
        assert annotated(sigmf.sigmffile.fromfile(str(meta)))[-1] == (start, 5)


def test_it_warns_of_all_that_does_not_fit(raw, capsys, caplog):
    stored = ac.load_calibration(Path(__file__).parents[1] / "released/0.2.0/rx.json")
    fault = ac.Finding("clipping", (2,), "It clips.")
    replace(stored, valid=np.array([True, True, False]), findings=(fault,)).save("cal.json")
    np.where(np.arange(N) == 9, np.nan, heard()[1]).astype("c8").tofile(FILES[1])
    apply("cal.json", *FILES, "--frequency", "900MHz", "--sample-rate", "2MHz")
    said = capsys.readouterr().err + caplog.text
    for words in ("tuned to 900 MHz", "has 2000000 S/s", "It clips.", "antenna 2", "as 0: 1."):
        assert words in said
    assert np.isfinite(written()).all() and not written()[2].any()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("cal.csv rx0.cf32 rx1.cf32 rx2.cf32 -o . --force", "also an input"),
        ("cal.csv rx0.cf32 rx1.cf32 rx2.cf32 -o other", "exists and would be lost"),
        ("cal.csv rx0.cf32 rx1.cf32 other/rx1.cf32 -o out", "two outputs"),
        ("cal.csv rx0.cf32 rx1.cf32 rx2.cf32 -o cal.csv", "cal.csv"),
        ("cal.csv rx0.cf32 rx1.cf32 rx2.cf32 -o out --correction tx", "has no alpha"),
        ("cal.csv rx0.cf32 -o out", "--channels"),
        ("far.csv rx0.cf32 rx1.cf32 rx2.cf32 -o out --pad", "no samples in common"),
    ],
)
def test_a_refusal_loses_nothing(words, cause, raw, here, capsys):
    table("far.csv", [0, 1e9, 0])
    (here / "other").mkdir()
    heard()[0].tofile("other/rx1.cf32")
    before = {path: path.read_bytes() for path in here.rglob("*.*")}
    assert cause in refusal(capsys, "apply", *words.split())
    assert {path: path.read_bytes() for path in here.rglob("*.*")} == before


def test_an_interrupted_run_leaves_no_file(raw, monkeypatch):
    def read_chunks(files):
        if files[0].path.name == FILES[2]:
            raise KeyboardInterrupt
        return recording.read_chunks(files)

    monkeypatch.setattr(corrected, "read_chunks", read_chunks)
    assert main(["apply", "cal.csv", *FILES, "-o", "out"]) == 130
    assert list(Path("out").iterdir()) == []


def test_memory_does_not_grow_with_the_length(raw, monkeypatch):
    monkeypatch.setattr(recording, "_SAMPLES_AT_ONCE", 1 << 14)
    apply("cal.csv", *FILES)  # loads the libraries
    np.zeros((1_000_000, 3), "c8").tofile("long.cf32")
    tracemalloc.start()
    apply("cal.csv", "long.cf32", "--channels", 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("long.cf32").stat().st_size / 4
