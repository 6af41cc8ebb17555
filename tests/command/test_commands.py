# SPDX-License-Identifier: GPL-3.0-or-later
import csv
import json
from html.parser import HTMLParser

import numpy as np
import pytest

import arraycal as ac
from arraycal.cli import demo
from arraycal.cli.main import main
from arraycal.study.experiments import spectral_efficiency
from commands import printed
from flowgraphs import ROOT
from marks import real_time

SAMPLES = ROOT / "tests/files/samples"
TABLE = str(SAMPLES / "measurement.csv")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--mode", "full"],
        real_time(["--usrp"]),
        ["-a", "example:wideband"],
        ["-a", "example:drifting"],
    ],
)
def test_the_demo_passes(options, capsys):
    said = printed(capsys, "demo", *options)
    assert said.splitlines()[-1].startswith("PASSED")
    assert "before calibration" in said


def test_the_demo_fails_when_the_calibration_is_wrong_or_absent(monkeypatch, capsys):
    assert main(["demo", "--snr-db", "-40"]) == 3
    truth = demo._truth
    monkeypatch.setattr(
        demo, "_truth", lambda *given: {k: v.conj() for k, v in truth(*given).items()}
    )
    assert main(["demo"]) == 3
    assert "outside the error bars" in capsys.readouterr().out


def test_solve_calibrates_the_real_usrps(data, capsys):
    assert main(["solve", str(data / "usrp-x310/sounding_0.csv"), "-o", "cal.json", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["valid"] == [True] * 7
    assert len(ac.load_calibration("cal.json").links) == 21


def test_solve_takes_its_settings_from_a_description_or_from_options(tmp_path):
    assert (
        main(
            [
                "solve",
                TABLE,
                "-a",
                str(SAMPLES / "array-1.yml"),
                "--mode",
                "full",
                "-o",
                "full.json",
            ]
        )
        == 0
    )
    np.testing.assert_allclose(ac.load_calibration("full.json").alpha, [1j, 1, -0.8], atol=1e-9)
    (tmp_path / "star.yml").write_text("antennas: 3\nwiring: star")
    main(["solve", TABLE, "-a", "star.yml", "--reference", "2", "-o", "cal.json"])
    assert ac.load_calibration("cal.json").links.tolist() == [[0, 1], [0, 2]]
    assert ac.load_calibration("cal.json").c[2] == 1

    assert main(["solve", TABLE, "--lines-from", "full.json", "--save-array", "lines.yml"]) == 0
    np.testing.assert_allclose(ac.load_array("lines.yml").wiring.h, [0.1, -0.1, 0.1j], atol=1e-9)


def test_a_fault_shows_in_the_output_and_the_exit_code(tmp_path, capsys):
    Y = np.ones((5, 5), complex)
    Y[:, 3] *= 0.1
    np.save("y.npy", Y)
    assert main(["solve", "y.npy", "--noise-var", "1e-6"]) == 3
    assert "FAULT weak_tx: The transmitter of antenna 3 is 20 dB weak" in capsys.readouterr().out

    np.save("y.npy", np.random.default_rng(0).standard_normal((8, 8, 2)) @ [1, 1j])
    (tmp_path / "cal.json").write_text("good")
    assert main(["solve", "y.npy", "-o", "cal.json", "--force"]) == 3
    assert (tmp_path / "cal.json").read_text() == "good"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "absent.csv"], "absent.csv: No such file"),
        (["solve", "."], "Is a directory"),
        (["solve", TABLE, "-o", TABLE], "also an input"),
        (["solve", TABLE, "--mode", "full"], "needs the gain h"),
        (["solve", TABLE, "-a", "example:star"], "missing or NaN"),
        (["solve", TABLE, "-a", "example:none"], "no example 'none'"),
        (["solve", TABLE, TABLE], "one file at a time"),
        (["plan", "-M", "8", "-N", "3"], "at least 7 lines"),
        (["plan", "-M", "64", "--max-time", "5ms"], "too few"),
        (["run", "example:star"], "no `radio` section"),
        (["run", "example:n310", "--estimator"], "`network` section"),
        (["report", TABLE], "a table of gains has the columns"),
        (["export", str(SAMPLES / "calibration-1.json"), "x.xls"], "must end in"),
    ],
)
def test_mistakes_give_a_message_and_a_failing_exit_code(arguments, cause, capsys):
    assert main(arguments) in (1, 3)
    assert cause in "".join(capsys.readouterr())


def test_a_plan_can_be_run(tmp_path, capsys):
    limits = ["--max-degree", "3", "--access", "switched", "--max-time", "14ms"]
    assert (
        main(
            [
                "plan",
                "--positions",
                str(SAMPLES / "positions.csv"),
                "-N",
                "7",
                "--loss-db-per-m",
                "2",
                *limits,
            ]
        )
        == 0
    )
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines()}
    assert (rows["plan"][-1], rows["star"][-1]) == ("yes", "no")
    assert float(rows["plan"][3]) < float(rows["chain"][3])
    cables = list(csv.DictReader((tmp_path / "plan-cables.csv").read_text().splitlines()))
    assert [(int(c["from_antenna"]), int(c["to_antenna"])) for c in cables] == list(
        ac.load_array("plan.yml").wiring.links
    )
    assert all(
        float(c["loss_db"]) == pytest.approx(2 * float(c["length_m"]), abs=0.01) for c in cables
    )
    assert "<svg" in (tmp_path / "plan-drawing.svg").read_text()
    assert main(["demo", "-a", "plan.yml"]) == 0


def test_the_study_has_every_panel_and_the_papers_order(tmp_path):
    assert main(["study", "--trials", "40", "-a", "example:drifting"]) == 0
    rows = list(csv.DictReader((tmp_path / "study/results.csv").read_text().splitlines()))
    value = {
        (row["panel"], row["wiring"]): float(row["value"]) for row in rows if row["snr_db"] == "15"
    }
    for panel in ("full_0", "full_0.001", "relative_0", "relative_0.001"):
        assert value[panel, "your array"] < value[panel, "star"] < value[panel, "chain"]
    for panel in ("mf", "zf"):
        assert value[panel, "perfect CSI"] > value[panel, "star"] > value[panel, "chain"]
    assert value["equal_time", "degree-3 tree"] < value["equal_time", "star"]
    assert {path.name for path in (tmp_path / "study").glob("*.png")} == {
        "paper.png",
        "equal-time.png",
    }


def test_zero_forcing_has_its_closed_form_rate():
    channel = np.random.default_rng(0).standard_normal((300, 6, 128, 2)) @ [1, 1j] / np.sqrt(2)
    assert spectral_efficiency(channel, np.linalg.pinv(channel)) == pytest.approx(
        6 * np.log2(1 + 122 / 6), rel=0.005
    )


@pytest.mark.real_time
def test_a_live_run_and_the_replay_of_its_recording_agree(capsys):
    faults = {"usrp": {"late_bursts": [1], "overflow_bursts": [3], "notice_delay": 0.3}}
    ac.load_array("example:b210_pair").replace(simulation=faults).save("array.yml")
    run = ["run", "array.yml", "--virtual", "-n", 6, "--record", "r", "-o", "live.json"]
    assert "late_burst" in printed(capsys, *run)
    assert main(["solve", "r.sigmf-meta", "-o", "again.json"]) == 0
    first, second = map(ac.load_calibration, ("live.json", "again.json"))
    np.testing.assert_allclose(second.c, first.c, atol=1e-6)
    assert (second.settings, first.settings.model, first.settings.frequency_hz) == (
        first.settings,
        "b210",
        2.45e9,
    )


@pytest.mark.real_time
def test_a_live_run_that_hears_nothing_ends_with_the_cause(capsys):
    ac.load_array("example:n310").replace(simulation={"delay": 3000}).save("array.yml")
    assert "sounding.max_delay" in printed(capsys, "run", "array.yml", "--virtual", code=3)


def test_a_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    stored = json.loads((SAMPLES / "calibration-1.json").read_text())
    stored["findings"] = [{"kind": "<b>", "antennas": [], "message": "<script>alert(1)</script>"}]
    stored["c"]["re"][2] *= -1
    (tmp_path / "<i>.json").write_text(json.dumps(stored))
    assert main(["report", str(SAMPLES / "calibration-1.json"), "<i>.json", "-o", "page.html"]) == 0
    page, elements, parser = (tmp_path / "page.html").read_text(), [], HTMLParser()
    parser.handle_starttag = lambda name, attributes: elements.append((name, dict(attributes)))
    parser.feed(page)
    assert not {name for name, _ in elements} & {"script", "b", "i", "link"}
    assert [own["src"][:5] for _, own in elements if "src" in own] == ["data:"] * 3
    assert "more than their error bars allow: 1." in page
