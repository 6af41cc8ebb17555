# SPDX-License-Identifier: GPL-3.0-or-later
"""No input or output is written over, a failed save shows, and no surroundings give a traceback."""

import os
import subprocess

import pytest
from gnuradio import arraycal

import arraycal as ac
from arraycal.cli.main import main
from commands import refusal
from flowgraphs import COMMAND, ROOT, execute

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
    assert "would be lost" in refusal(capsys, *command.split())
    assert files() == before


def test_a_block_does_not_save_over_its_description(files):
    with pytest.raises(ac.ArraycalError, match="would be lost"):
        arraycal.calibration_estimator("a.yml", save_path="l.s2p")


@pytest.mark.parametrize(
    "command", ["demo -n 2", "demo --mode rx -n 2", "run r.yml --virtual -n 3"]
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
