# SPDX-License-Identifier: GPL-3.0-or-later
"""Captures from a model of a rack that shares no code with ours."""

import numpy as np
import pytest

import arraycal as ac
from arraycal.cli.main import main
from synthetic import kinds

MUTED = {"separate-clocks": [2, 3], "swapped-cables": [2, 4]}


@pytest.mark.parametrize(
    ("name", "finding", "code"),
    [
        ("b210-star", ("crosstalk", (0, 1)), 0),
        ("x310-star", None, 0),
        ("phase-noise", None, 0),
        ("splitter", None, 0),
        ("lossy-cable", None, 0),
        ("separate-clocks", ("frequency_offset", (2, 3)), 3),
        ("swapped-cables", ("swapped_cables", (2, 4)), 3),
    ],
)
def test_the_bars_cover_and_the_cause_is_named(cases, tmp_path, name, finding, code):
    folder, saved = cases / "racks" / name, tmp_path / "cal.json"
    captures = map(str, sorted(folder.glob("rx?.ci16")))
    assert main(["solve", *captures, "-a", str(folder / "array.yml"), "-o", str(saved)]) == code
    found = ac.load_calibration(saved)
    assert finding is None or finding in kinds(found)
    assert not found.valid[MUTED.get(name, [])].any()
    if code == 0:
        _, db, degrees = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1).T
        assert found.valid.all()
        assert found.covers(10 ** (db / 20) * np.exp(1j * np.radians(degrees)))[1:].all()
