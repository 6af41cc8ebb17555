# SPDX-License-Identifier: GPL-3.0-or-later
"""Touchstone files, against closed forms and scikit-rf."""

import numpy as np
import pytest
import skrf

import arraycal as ac
from arraycal.text.touchstone import read_touchstone
from synthetic import gaussian

ROWS = "2 0 0 0.3 0.4 0.2 -0.1 0 0\n3 0 0 0.3 0.4 0.2 -0.1 0 0\n"
SECOND = (
    "[Version] 2.0\n# GHz {} RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] {}\n"
    "[Number of Frequencies] 2\n{}[Network Data]\n{}[End]\n"
)


def read(folder, text, name="a.s2p"):
    (folder / name).write_text(text)
    return read_touchstone(folder / name)


@pytest.mark.parametrize("form", ["ri", "ma", "db"])
@pytest.mark.parametrize("ports", [2, 3, 5])
def test_it_reads_what_scikit_rf_writes(form, ports, here):
    s = 0.3 * gaussian(np.random.default_rng(ports), 4, ports, ports)
    skrf.Network(f=[1, 2, 3, 4], f_unit="MHz", s=s, name="a").write_touchstone("a", form=form)
    freq_hz, found = read_touchstone(here / f"a.s{ports}p")
    np.testing.assert_allclose(freq_hz, [1e6, 2e6, 3e6, 4e6])
    np.testing.assert_allclose(found, s.transpose(1, 2, 0), atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "# RI R 75 s GHZ\n" + ROWS,
        "# RI\n" + ROWS + "# MHz DB\n",
        "# GHz RI\n" + ROWS + ROWS.split("\n")[1] + "\n2 1.5 0.3 40 0.2\n",
        SECOND.format(
            "S", "21_12", "[Begin Information]\n[Mine] 1\n# x\n[End Information]\n", ROWS
        ),
        SECOND.format(
            "S",
            "12_21",
            "[Reference] 50\n75\n",
            ROWS.replace("0.3 0.4 0.2 -0.1", "0.2 -0.1 0.3 0.4"),
        ),
    ],
)
def test_it_reads_what_the_specification_allows(text, here):
    freq_hz, s = read(here, text)
    assert (freq_hz.tolist(), s[1, 0, 1], s[0, 1, 1]) == ([2e9, 3e9], 0.3 + 0.4j, 0.2 - 0.1j)


@pytest.mark.parametrize("form", ["Lower", "Upper"])
def test_a_triangle_fills_both_directions(form, here):
    _, s = read(
        here,
        SECOND.format(
            "S", "21_12", f"[Matrix Format] {form}\n", "2 0 0 .1 0 0 0\n3 0 0 .1 0 0 0\n"
        ),
    )
    assert s[..., 0].tolist() == [[0, 0.1], [0.1, 0]]


@pytest.mark.parametrize("is_first_version", [True, False])
@pytest.mark.parametrize("parameter", "YZH")
def test_other_parameters_give_the_transmission_of_a_resistor(parameter, is_first_version, here):
    # 50 ohms in series, or for Z, 25 in parallel: S21 is 2 / 3 or 1 / 2.
    ohm = 1 / 50 if is_first_version else 1
    values = {
        "Y": np.array([1, -1, -1, 1]) / (50 * ohm),
        "Z": [25 * ohm] * 4,
        "H": [50 * ohm, -1, 1, 0],
    }
    rows = "".join(f"{ghz} {' 0 '.join(map(str, values[parameter]))} 0\n" for ghz in (2, 3))
    text = (
        f"# GHz {parameter} RI R 50\n{rows}"
        if is_first_version
        else SECOND.format(parameter, "21_12", "", rows)
    )
    assert read(here, text)[1][1, 0, 0] == pytest.approx(
        1 / 2 if parameter == "Z" else 2 / 3, rel=1e-3
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# RI\n" + ROWS[:-12], "cut short"),
        (SECOND.format("S", "21_12", "", ROWS.split("\n")[0] + "\n"), "cut short"),
        (SECOND.format("S", "21_12", "", ROWS).removesuffix("[End]\n"), "cut short"),
        (SECOND.format("S", "21_12", "[Mixed-Mode Order] D1,2 C1,2\n", ROWS), "mixed-mode"),
        ("# RI\n" + ROWS + ROWS, "stop rising"),
        ("# RI\n" + ROWS.replace("0.4", "0,4"), "line 2: '0,4' is not a number"),
        ("# RI furlongs\n" + ROWS, "option line"),
    ],
)
def test_damaged_and_mixed_mode_files_are_refused(text, cause, here):
    with pytest.raises(ac.ArraycalError, match=cause):
        read(here, text)
