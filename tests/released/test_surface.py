# SPDX-License-Identifier: GPL-3.0-or-later
"""What a release offered must still be there. Adding to it is allowed."""

import json
import sys
from pathlib import Path

import pytest

import arraycal as ac
from flowgraphs import COMMAND, ROOT, execute
from released import surface

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))
PROGRAMS = sorted(Path(__file__).parent.glob("program_*.py"))
TABLE = ROOT / "tests/files/samples/measurement.csv"
NOTES = """
    noise_unknown reference_moved imprecise low_snr over_the_air skew ripple crosstalk
    lines_unchecked wrong_mode spur no_delay stepped_packets stream_offsets out_of_tolerance
    settling"""
FAULTS = """
    weak_tx weak_rx broken_link nonreciprocal_link unexpected_link missing_link clipping
    model_misfit uncalibrated too_few_bins too_few_taps unusable jump missing_host
    no_measurement bad_message overflow underflow late_burst disturbed misaligned
    missing_sounding no_signal wrong_port not_finite recording_failed
    swapped_cables frequency_offset no_source two_sources lost_samples retuned drift
    internal_error burst_phase wrong_frequency radio_error"""


def breaks(old, new, place=()):
    """Each way in which `new` falls short of `old`."""
    if isinstance(old, dict):
        for key, value in old.items():
            if key in new:
                yield from breaks(value, new[key], (*place, key))
            else:
                yield (*place, key), "is gone"
    elif place[-1] == "arguments":
        yield from ((place, cause) for cause in argument_breaks(old, new))
    elif new != (pytest.approx(old, abs=0.01) if place[-1] == "sums" else old):
        yield place, f"was {old} and is {new}"


def argument_breaks(old, new):
    def positional(arguments):
        return [each for each in arguments if each[1] == "POSITIONAL_OR_KEYWORD"]

    if positional(new)[: len(positional(old))] != positional(old):
        yield "has another order"
    yield from (f"lost {each}" for each in old if each not in new)
    yield from (f"needs {each}" for each in new if each not in old and each[2] == "required")


@pytest.mark.real_time
@pytest.mark.parametrize("part", surface.PARTS)
def test_the_released_surface_is_still_there(part):
    now = json.loads(json.dumps(surface.PARTS[part]()))
    for release in RELEASES:
        assert list(breaks(json.loads(release.read_text())[part], now)) == [], release.name


def test_the_comparison_notices_breaks_and_allows_additions():
    first, second = (["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "POSITIONAL_OR_KEYWORD", "2"])
    assert list(breaks({"arguments": [first]}, {"arguments": [first, second], "new": {}})) == []
    assert list(breaks({"arguments": [first]}, {"arguments": [second, first]}))
    assert list(breaks({"old": {}}, {}))


def test_released_kinds_keep_their_severity_and_their_place_in_the_manual():
    manual = (ROOT / "docs/findings.md").read_text()
    for kind in NOTES.split() + FAULTS.split():
        assert ac.Finding(kind, (), "").is_fault == (kind in FAULTS.split())
        assert f"`{kind}`" in manual


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["solve", TABLE], 0),
        (["solve", "absent.csv"], 1),
        (["solve"], 2),
        (["demo", "--snr-db", "-40"], 3),
    ],
)
def test_exit_codes_of_python_m(arguments, code):
    assert execute(*COMMAND, *arguments).returncode == code


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda p: p.stem)
def test_a_program_written_against_a_release_runs(program, here):
    done = execute(sys.executable, program)
    assert (done.returncode, done.stdout.split()[-1:]) == (0, ["done"]), done.stderr
