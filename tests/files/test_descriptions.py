# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest

import arraycal as ac
from flowgraphs import ROOT

SAMPLE = ROOT / "tests/files/samples/array-1.yml"
PLAIN = SAMPLE.read_text()
SAME = {
    "as stored": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16 and crlf": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "code page": ("# à 20 °C\n" + PLAIN).encode("cp1252"),
    "letter case": PLAIN.upper().replace("SAMPLE\n", "sample\n").replace("US", "us"),
    "tabs": PLAIN.replace("  ", "\t"),
    "title and blank rows": "The rack by the window\n\n" + PLAIN.replace("\n", "\n\n"),
    "units and commas": PLAIN.replace("1e6", "1 MS/s")
    .replace("2.4 GHz", "2,4GHz")
    .replace("+0j", " + 0i"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_description_reads_the_same_however_it_was_saved(name, tmp_path):
    content = SAME[name]
    (path := tmp_path / "a.yml").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    ac.load_array(path).save(tmp_path / "again.yml")
    for array in map(ac.load_array, (path, tmp_path / "again.yml")):
        assert (array.wiring.links, array.wiring.reference) == (((0, 1), (1, 2), (0, 2)), 1)
        np.testing.assert_allclose(array.wiring.h, [0.1, 0.1j, -0.1], atol=1e-12)
        assert array.wiring.line_variance.tolist() == [0, 0, 1e-4]
        assert (array.sounding.sample_rate, array.sounding.frequency, array.sounding.lead_in) == (
            1e6,
            2.4e9,
            5e-5,
        )
        assert array.fingerprint == ac.load_array(SAMPLE).fingerprint


STAR = "antennas: 3\nwiring: star\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("- 1\n- 2", "needs the keys"),
        ("antennas: 3", "`wiring`: this key is required"),
        (STAR + "refrence: 1", "line 3: `refrence`: unknown key; did you mean `reference`"),
        (
            STAR + "sounding:\n  sample_rte: 1e6",
            "line 4: `sounding.sample_rte`: unknown key; did you mean",
        ),
        (
            STAR + "sounding: {frequency: 2.4 GB}",
            "line 3: `sounding.frequency`: '2.4 GB' is not a number in Hz",
        ),
        (STAR + "sounding:\n  sample_rate: 250,000", "line 4.*ambiguous"),
        (STAR + "sounding: {access: tdma}", "one of sequential, parallel"),
        (STAR + "sounding: {length: 1e9}", "above the limit"),
        (STAR + "sounding: {period: 1 ms}", "one sounding takes"),
        (STAR + "Antennas: 4", "line 3: the key `antennas` is given twice"),
        ("reference 1\n" + STAR, "did you mean"),
        ("antennas: 3\nwiring: ring", "line 2.*one of star, chain"),
        ("antennas: 3\nwiring: [[1, 2], [2, 3]]", "line 2.*numbered from 1"),
        ("antennas: 4\nwiring: [[0, 1], [2, 3]]", "line 2.*disconnected"),
        (
            "antennas: 3\nwiring:\n- [0, 1]\n- [1, 2, 0,5]",
            r"line 4: `wiring\[1\]`: a link is written",
        ),
        ("antennas: 2\nwiring: [{ends: [0, 1], touchstone: none.s2p}]", "line 2.*No such file"),
        ("antennas: 2.5\nwiring: star", "not a whole number"),
        ("antennas: 3\nwiring: [[0, 1]", "not valid YAML"),
        (STAR + "name: !!python/object/apply:os.getcwd []", "line 3: YAML tags"),
        ("a: " + "[" * 100_000, "deep nesting"),
        (STAR + "format_version: 2\nnew_key: 1", "format version 2.*newer gr-arraycal"),
        (STAR + "network: {hosts: [{name: a, antennas: [0, 1]}]}", "exactly one host"),
    ],
    ids=lambda value: value[-30:],
)
def test_mistakes_are_refused_with_file_line_and_cause(text, cause, tmp_path):
    (path := tmp_path / "a.yml").write_text(text)
    with pytest.raises(ac.ArraycalError, match=rf"a\.yml.*{cause}"):
        ac.load_array(path)


def test_a_touchstone_line_is_saved_inside_the_description(tmp_path):
    link = {"ends": [0, 1], "touchstone": str(SAMPLE.with_name("line.s2p"))}
    ac.load_array({"antennas": 2, "wiring": [link], "sounding": {"frequency": "2.25 GHz"}}).save(
        tmp_path / "a.yml"
    )
    assert "s2p" not in (tmp_path / "a.yml").read_text()
    assert ac.load_array(tmp_path / "a.yml").wiring.h[0] == pytest.approx(-0.5j)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.yml")), ids=lambda path: path.stem
)
def test_every_example_survives_saving(path, tmp_path):
    array = ac.load_array(f"example:{path.stem}")
    array.save(tmp_path / "a.yml")
    again = ac.load_array(tmp_path / "a.yml")
    assert (again.fingerprint, again.radio, again.hosts) == (
        array.fingerprint,
        array.radio,
        array.hosts,
    )


def test_every_duration_takes_samples_and_a_bare_number_that_large_is_doubted(caplog):
    sounding = {"sample_rate": "2 MS/s", "period": "16384 samples", "length": "2048 samples"}
    array = ac.load_array(
        {
            "antennas": 2,
            "wiring": "star",
            "sounding": sounding,
            "tracking": {"timeout": "1e6 samples"},
        }
    )
    assert (array.schedule.period, array.sounding.length, array.tracking.timeout) == (
        16384,
        2048,
        0.5,
    )
    assert not caplog.text
    ac.load_array({"antennas": 2, "wiring": "star", "sounding": {"period": 4096}})
    assert "Write `4096 samples`" in caplog.text


ALIASES = ", ".join(f"&a{k + 1} [{f'*a{k}, ' * 9}]" for k in range(12))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("refrence 3\nantennas: 4\nwiring: star", "line 1: .* did you mean `reference: ...`"),
        ("reference = 3\nantennas: 4\nwiring: star", "did you mean `reference: ...`"),
        (f"antennas: 4\nwiring: star\nh: [&a0 [0], {ALIASES}]", "aliases stand for over"),
        ("antennas: 128\nwiring: all_pairs\nsounding: {bins: 8192, length: 16384}", "times bins"),
        (f"antennas: {'9' * 100_000}\nwiring: star", "too long"),
    ],
)
def test_a_mistyped_first_line_and_absurd_sizes_are_refused(text, cause, tmp_path):
    (tmp_path / "a.yml").write_text(text)
    with pytest.raises(ac.ArraycalError, match=cause):
        ac.load_array(tmp_path / "a.yml")
