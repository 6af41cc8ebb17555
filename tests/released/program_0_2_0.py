# SPDX-License-Identifier: GPL-3.0-or-later
"""A user's program, written against 0.2.0 with public names alone. Never adapt it to a change."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pmt
from gnuradio import arraycal, blocks, gr

import arraycal as ac

ALPHA = np.array([1, 0.8j, -1.25])
BETA = np.array([1, 2 * np.exp(0.5j), 0.5 * np.exp(-2j)])
LATE = [0, 3, 40]


def close(found, true, within=0.01):
    np.testing.assert_allclose(found, true, rtol=within, atol=within)


def heard(samples):
    source, *noise = np.random.default_rng(0).standard_normal((4, samples, 2)) @ [0.1, 0.1j]
    clean = [beta * np.roll(source, late) for beta, late in zip(BETA, LATE, strict=True)]
    return (clean + 0.01 * np.array(noise)).astype(np.complex64)


def use_the_library():
    Y = 0.1 * np.outer(BETA, ALPHA)
    np.fill_diagonal(Y, np.nan)
    wiring, measurement = ac.Wiring.all_pairs(3, h=0.1), ac.Measurement.from_matrix(Y, 1e-8)
    full = ac.estimate(wiring, measurement, mode="full", reference_gains=(1, 1))
    close([full.alpha, full.beta, full.weights()], [ALPHA, BETA, BETA / ALPHA])
    assert full.covers(BETA / ALPHA).all() and not full.faults

    # It saves over a placeholder of its own, and then over the calibration.
    Path("full.json").write_text("{}")
    for _ in range(2):
        full.save("full.json")
    close(ac.load_calibration("full.json").weights("tx"), 1 / ALPHA)
    Path("array.yml").write_text("# to come\n")
    ac.load_array({"antennas": 3, "wiring": "all_pairs", "h": 0.1}).save("array.yml")
    calibrator = ac.Calibrator(ac.load_array("array.yml"))
    calibrator.update(measurement)
    close(calibrator.calibration.c, BETA / ALPHA)

    paths = np.array([1, 1j, 0.5])
    close(ac.estimate_one_way((BETA * paths)[:, None], "rx", h=paths, noise_var=1e-8).beta, BETA)
    receivers = ac.estimate_receivers(heard(20_000), sample_rate=1e6, frequency_hz=8e8)
    close([receivers.beta, receivers.delay_s("beta") * 1e6], [BETA, LATE])
    assert len(ac.plan(5, 6).links) == 6
    try:
        ac.load_calibration("absent.json")
    except ac.ArraycalError as error:
        assert "absent.json" in str(error)
    else:
        raise AssertionError("a file that is absent was read")


def use_the_blocks():
    graph = gr.top_block()
    calibrator = arraycal.array_calibrator("array.yml", "relative", "simulated", 5, "live.json")
    inbox = blocks.message_debug()
    graph.msg_connect(calibrator, "coefficients", inbox, "store")
    graph.run()
    last = inbox.get_message(inbox.num_messages() - 1)
    close(pmt.c32vector_elements(pmt.cdr(last)), ac.load_calibration("live.json").c, 1e-5)
    assert calibrator.estimator.status.state == "locked"

    graph = gr.top_block()
    receivers = arraycal.receiver_calibrator(3, 1e6, length=8192, max_delay=1024, period=0.01)
    correction = arraycal.apply_calibration(3, "rx", calibration_path="full.json")
    sinks = [blocks.vector_sink_c() for _ in BETA]
    streams = heard(50_000)
    for port, sink in enumerate(sinks):
        source = blocks.vector_source_c(streams[port])
        graph.connect(source, (receivers, port))
        graph.connect(source, (correction, port), sink)
    graph.run()
    close(receivers.calibration.beta, BETA)
    close([sink.data() for sink in sinks], streams / BETA[:, None], 1e-5)


def use_the_command():
    def arraycal_command(words):
        command = [sys.executable, "-m", "arraycal.cli", *words.split()]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=60).stdout

    heard(20_000).T.tofile("all.cf32")
    # The output is that of an earlier run.
    solve = "solve all.cf32 --channels 3 --mode rx --sample-rate 1MHz --json -o live.json"
    printed = json.loads(arraycal_command(solve))
    close(printed["beta"]["re"], BETA.real)
    arraycal_command("export live.json gains.npz")
    exported = np.load("gains.npz")
    close([exported["beta"], exported["beta_delay_s"] * 1e6], [BETA, LATE])


if __name__ == "__main__":
    use_the_library()
    use_the_blocks()
    use_the_command()
    print("done")
