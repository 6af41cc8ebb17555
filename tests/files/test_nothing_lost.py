# SPDX-License-Identifier: GPL-3.0-or-later
"""No input or output is written over, a failed save shows, and no surroundings give a traceback."""

import functools
import os
import resource
import shutil
import subprocess
from unittest import mock

import numpy as np
import pytest
from gnuradio import arraycal
from matplotlib.figure import Figure
from scipy.io import savemat

import arraycal as ac
from arraycal.cli.main import main
from arraycal.files import outputs
from arraycal.files.recorder import Recorder
from arraycal.study import experiments
from commands import refusal
from flowgraphs import COMMAND, ROOT, execute
from marks import real_time

TABLE = "rx,tx,re,im\n0,1,0.1,0\n1,0,0,0.1\n"


@pytest.fixture
def files(here):
    (here / "ok.csv").write_text(TABLE)
    (here / "p.csv").write_text("x,y\n0,0\n1,0\n2,0\n")
    (here / "p-cables.csv").write_text("x,y\n0,0\n1,0\n2,0\n")
    (here / "l.s2p").write_text("# GHz RI\n2 0 0 1 0 1 0 0 0\n3 0 0 1 0 1 0 0 0\n")
    (here / "a.yml").write_text("antennas: 2\nwiring: [{ends: [0, 1], touchstone: l.s2p}]\n")
    (here / "r.yml").write_text((ROOT / "examples/n310.yml").read_text())
    for suffix in ("meta", "data"):
        sample = ROOT / f"tests/files/samples/recording-1.sigmf-{suffix}"
        (here / f"x.sigmf-{suffix}").write_bytes(sample.read_bytes())
    assert main(["solve", "ok.csv", "-o", "cal.json"]) == 0
    os.link("ok.csv", "hard.json")
    os.symlink("r.yml", "soft.json")
    os.symlink("new", "dangling")
    return lambda: {path.name: path.read_bytes() for path in here.iterdir() if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "solve x.sigmf-meta -o x.sigmf-data",
        "solve x.sigmf-data -o x.sigmf-meta",
        "solve ok.csv -o hard.json",
        "solve ok.csv -a a.yml -o l.s2p",
        "solve ok.csv -a a.yml --save-array ./a.yml",
        "solve ok.csv -o new --save-array dangling",
        "solve ok.csv --lines-from cal.json --save-array cal.json",
        "run r.yml --virtual -o soft.json",
        "run r.yml --virtual --record new -o new.sigmf-data",
        "demo -a r.yml -o r.yml",
        "demo -a r.yml -o r.yml --mode rx",
        "survey r.yml --virtual -o r.yml",
        "plan --positions p.csv -o p.csv",
        "plan --positions p-cables.csv -o p.yml",
        "export hard.json ok.csv",
    ],
)
def test_no_command_writes_over_an_input_or_another_output(command, files, capsys):
    if command.startswith("export"):
        os.remove("hard.json"), os.rename("cal.json", "ok.csv"), os.link("ok.csv", "hard.json")
    before = files()
    assert "would be lost" in refusal(capsys, *command.split(), "--force")
    assert files() == before


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    """The content of a file of each kind of ours, and of users' files that are much like them."""
    folder = tmp_path_factory.mktemp("kinds")
    shutil.copytree(ROOT / "tests/released/0.2.0", folder, dirs_exist_ok=True)
    assert main(["report", str(folder / "tx.json")]) == 0
    assert main(["plan", "-M", "3", "-o", str(folder / "plan.yml")]) == 0
    with mock.patch("arraycal.study.experiments.standard_wirings", small_wirings):
        assert main(["study", "--trials", "1", "-o", str(folder)]) == 0
    np.savez(folder / "own.npz", Y=np.eye(2), valid=[1, 1])
    savemat(folder / "own.mat", {"Y": np.eye(2), "valid": [1, 1]})
    for name in ("own.png", "own.svg"):
        Figure((1, 1)).savefig(folder / name)
    return {path.name: path.read_bytes() for path in folder.iterdir()} | {
        "table.csv": TABLE.encode(),
        "gains.csv": b"antenna,valid,re,im\n0,1,1,0\n1,1,0,1\n",
        "positions.txt": b"0 0\n0.5 0\n",
        "own.json": b'{"runs": [{"format": "gr-arraycal calibration"}], "antennas": 3}\n',
        "own.yml": b"antennas: 4\nowner: lab\n",
        "own.html": b"<!doctype html>\n<title>Calibration</title>\n",
        "silence.cf32": bytes(800),
    }


def small_wirings(standard=experiments.standard_wirings):
    return standard(12, 6)


OWN_KIND = {
    "CALIBRATION": "relative.json wideband.json full.json tx.json rx.json rx-wideband.json "
    "recording.json",
    "SURVEY": "surveyed.survey.json",
    "DESCRIPTION": "array.yml surveyed.yml plan.yml",
    "EXPORTED_TABLE": "full.csv rx-wideband.csv",
    "EXPORTED_NPZ": "rx-wideband.npz",
    "EXPORTED_MAT": "full.mat",
    "GR_DOA": "full.cfg",
    "REPORT": "tx.html",
    "CABLES": "plan-cables.csv",
    "DRAWING": "plan-drawing.svg",
    "STUDY_TABLE": "results.csv",
    "STUDY_FIGURE": "paper.png equal-time.png",
}


@pytest.mark.parametrize("kind", OWN_KIND)
def test_a_kind_is_told_from_all_others_by_its_content(kind, kinds, here):
    for name, content in kinds.items():
        (here / "file").write_bytes(content)
        assert getattr(outputs, kind).holds(here / "file") == (name in OWN_KIND[kind].split()), name


@pytest.mark.parametrize(
    ("command", "victim"),
    [
        ("solve --mode rx -o rx0.cf32 x.sigmf-meta", "rx0.cf32"),
        ("solve ok.csv -o x.sigmf-data", "x.sigmf-data"),
        ("solve ok.csv --save-array o.yml", "o.yml"),
        ("demo -o o.json", "o.json"),
        ("demo --mode rx -o o.json", "o.json"),
        ("run r.yml --virtual -o o.json", "o.json"),
        ("run r.yml --virtual --record o", "o.sigmf-data"),
        ("run example:two_hosts --estimator -o o.json", "o.json"),
        ("survey r.yml --virtual -o o.yml", "o.yml"),
        ("survey r.yml --virtual -o o.yml", "o.survey.json"),
        ("report cal.json", "cal.html"),
        *(("plan -M 3", f"plan{end}") for end in (".yml", "-cables.csv", "-drawing.svg")),
        *(("study -o .", name) for name in ("results.csv", "paper.png", "equal-time.png")),
        *((f"export cal.json o.{end}", f"o.{end}") for end in ("csv", "npz", "mat", "cfg")),
    ],
)
def test_no_command_replaces_a_file_of_another_kind(command, victim, files, here, capsys):
    (here / victim).write_text(TABLE)
    before = files()
    assert f"{victim} exists and would be lost" in refusal(capsys, *command.split())
    assert files() == before


@pytest.mark.parametrize("command", ["solve ok.csv", "demo -n 3"])
def test_force_replaces_any_file_and_an_empty_or_own_one_needs_none(command, files, here):
    (here / "empty").touch()
    for words in ("-o p.csv --force", "-o p.csv", "-o empty"):
        assert main(f"{command} {words}".split()) == 0
        assert ac.load_calibration(words.split()[1]).valid.all()


def test_force_replaces_a_recording(files, here):
    with outputs.forcing(True):
        recorder = Recorder("x", ac.load_array("a.yml"))
    assert recorder.write(np.ones((2, 5))) is None
    recorder.close()
    assert np.fromfile("x.sigmf-data", np.complex64).tolist() == [1] * 10


@pytest.mark.parametrize(
    "make",
    [
        lambda: arraycal.array_calibrator("a.yml", save_path="ok.csv"),
        lambda: arraycal.array_calibrator("a.yml", record_path="x"),
        lambda: arraycal.calibration_estimator("a.yml", save_path="x.sigmf-meta"),
        lambda: arraycal.receiver_calibrator(2, save_path="x.sigmf-data"),
        lambda: arraycal.capture_demux("a.yml", record_path="x"),
    ],
)
def test_no_block_replaces_a_file_of_another_kind(make, files):
    with pytest.raises(ac.ArraycalError, match="exists and would be lost"):
        make()


@pytest.mark.parametrize("ending", ["csv", "npz", "mat", "cfg"])
def test_a_failed_export_gives_one_line_and_keeps_the_earlier_one(ending, here, capsys):
    calibration, name = str(ROOT / "tests/released/0.2.0/full.json"), f"o.{ending}"
    assert "folder does not exist" in refusal(capsys, "export", calibration, f"absent/{name}")
    assert main(["export", calibration, name]) == 0
    earlier = (here / name).read_bytes()
    full_disk = functools.partial(resource.setrlimit, resource.RLIMIT_FSIZE, (10, 10))
    done = execute(*COMMAND, "export", calibration, name, preexec_fn=full_disk)
    assert (done.returncode, done.stderr) == (1, f"error: {name}: File too large\n")
    assert [path.read_bytes() for path in here.iterdir()] == [earlier]


def test_a_block_does_not_save_over_its_description(files):
    with pytest.raises(ac.ArraycalError, match="would be lost"):
        arraycal.calibration_estimator("a.yml", save_path="l.s2p")


@pytest.mark.parametrize(
    "command", ["demo -n 2", "demo --mode rx -n 2", real_time("run r.yml --virtual -n 3")]
)
def test_a_save_that_fails_gives_an_error(command, files):
    done = execute(*COMMAND, *command.split(), "-o", "/dev/full")
    assert done.returncode == 1
    assert "was not saved" in done.stderr.splitlines()[-1]


def test_a_full_terminal_loses_no_calibration(files):
    with open("/dev/full", "w") as full:
        arguments = [*COMMAND, "solve", "ok.csv", "-o", "keep.json"]
        done = subprocess.run(arguments, stdout=full, stderr=subprocess.PIPE, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (1, "error: the output: No space left on device\n")
    assert ac.load_calibration("keep.json").c[1] == pytest.approx(1j)


def test_an_ascii_locale_and_a_stray_surrogate_give_no_traceback(files, here):
    text = (here / "cal.json").read_text()
    finding = '[{"kind": "x", "antennas": [], "message": "\\ud800 \\u00b0"}]'
    (here / "odd.json").write_text(text.replace('"findings": []', f'"findings": {finding}'))
    ascii_only = {
        "LC_ALL": "C",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
        "PYTHONIOENCODING": "ascii",
    }
    for command in ("solve ok.csv", "report odd.json -o \udcff.html", "export odd.json o.csv"):
        arguments = [*COMMAND, *command.split()]
        done = subprocess.run(
            arguments, env=os.environ | ascii_only, capture_output=True, timeout=60
        )
        assert (done.returncode, done.stderr) == (0, b"")
