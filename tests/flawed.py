# SPDX-License-Identifier: GPL-3.0-or-later
"""Small racks with the flaws of real ones, sounded from samples to status."""

from benchmarks.racks import sound

import arraycal as ac

BETWEEN_BOARDS = [[0, 2], [0, 3], [1, 2], [1, 3]]


def rack(wiring=BETWEEN_BOARDS, **simulation):
    """Two B210s."""
    array = ac.load_array("example:b210_pair")
    return array.replace(wiring=wiring, simulation={"preset": "b210"} | simulation)


def sounded(array, count, **options):
    """The calibrator at the end, and the true c then."""
    *_, (calibrator, channel, time_s) = sound(array, count, **options)
    c = channel.rx.at(time_s) / channel.tx.at(time_s)
    return calibrator, c / c[0]


def error_in_bars(calibrator, c):
    """The largest error, in units of its rms bar."""
    found = calibrator.calibration
    return (abs(found.c - c) / (found.c_std + 1e-12))[found.valid].max()
