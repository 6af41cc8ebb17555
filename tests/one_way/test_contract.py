# SPDX-License-Identifier: GPL-3.0-or-later
"""The same scenes get the same answer through every way in."""

import contextlib
import io
import os

import numpy as np
import pytest
from benchmarks import misfit_scenes as scenes
from gnuradio import arraycal, gr

import arraycal as ac
from arraycal.cli.main import main
from flowgraphs import Inbox, feed, run


def answer(found):
    return found.beta if found.valid.all() else None, {each.kind for each in found.faults}


def covariance(x):
    return x @ x.conj().T / x.shape[1]


def by_command(*arguments):
    """A refused result is printed, and not written."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(["solve", *arguments, "--mode", "rx", "-o", "out.json"])
    if os.path.exists("out.json"):
        return answer(ac.load_calibration("out.json"))
    return None, {kind for kind in ("two_sources", "no_source") if kind in printed.getvalue()}


def command_on_samples(x):
    names = [f"rx{m}.cf32" for m in range(len(x))]
    for name, row in zip(names, x, strict=True):
        row.tofile(name)
    return by_command(*names)


def command_on_covariance(x):
    np.save("r.npy", covariance(x))
    return by_command("r.npy")


def block(x):
    graph, calibrator = gr.top_block(), arraycal.receiver_calibrator(len(x))
    feed(graph, x, calibrator)
    coefficients, status = (Inbox(graph, calibrator, port) for port in ("coefficients", "status"))
    run(graph)
    beta = coefficients.metadata(-1)["beta"] if len(coefficients) else None
    return beta, {each["kind"] for each in status.findings()}


ENTRIES = {
    "samples": lambda x: answer(ac.estimate_receivers(x)),
    "packets": lambda x: answer(ac.estimate_one_way(x)),
    "covariance": lambda x: answer(ac.estimate_one_way(covariance(x), snapshots=x.shape[1])),
    "command on samples": command_on_samples,
    "command on a covariance": command_on_covariance,
    "block": block,
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("scene_is", ["healthy", "two_sources", "no_source"])
def test_a_scene_gets_the_same_answer(entry, scene_is, here):
    scene = scenes.draw(1, "samples", 6)
    if scene_is == "two_sources":
        scenes.second_source(scene, 0.55)
    x = scene.noise if scene_is == "no_source" else scene.x
    beta, faults = ENTRIES[entry]((0.1 * x).astype(np.complex64))
    if scene_is == "healthy":
        np.testing.assert_allclose(beta, scene.truth, rtol=0.02)
        assert not faults
    else:
        assert beta is None
        assert faults == {scene_is}
