# SPDX-License-Identifier: GPL-3.0-or-later
"""An array on several hosts, as separate processes on loopback."""

import contextlib
import json
import signal
import socket
import subprocess
import sys

import numpy as np
import pmt
import pytest
import zmq
from gnuradio import arraycal, gr, zeromq
from gnuradio.arraycal.support import messages

import arraycal as ac
from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.hosts import Merger
from arraycal.simulation.channel import Channel
from arraycal.simulation.stream import ChannelStream
from flowgraphs import COMMAND, Inbox, pdu, post, running, wait_for
from marks import slow

HOST = """
import sys, time
from gnuradio import arraycal, blocks, gr, zeromq
import arraycal as ac
array, name, folder = ac.load_array(sys.argv[1]), *sys.argv[2:]
graph, demux = gr.top_block(), arraycal.capture_demux(array, name)
for port, m in enumerate(array.host(name).antennas):
    graph.connect(blocks.file_source(gr.sizeof_gr_complex, f"{folder}/{m}.cf32"), (demux, port))
publisher = zeromq.pub_msg_sink(array.host(name).endpoint, 100, True)
graph.msg_connect(demux, "measurement", publisher, "in")
time.sleep(1.5)  # a publisher drops what it sends before its subscriber has joined
graph.run()
time.sleep(1)
"""


def on_free_ports(array, **network):
    with contextlib.ExitStack() as stack:
        ports = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for _ in range(3)
        ]
    hosts = [
        {"name": name, "antennas": own, "address": str(port)}
        for name, own, port in zip(("left", "right"), ([0, 1], [3, 2]), ports, strict=False)
    ]
    return array.replace(network={"estimator": str(ports[2]), "hosts": hosts} | network)


def simulated(bins=1):
    array = {
        "antennas": 4,
        "wiring": "chain",
        "sounding": {"bins": bins},
        "simulation": {"skew": 8 * (bins > 1)},
    }
    array = on_free_ports(ac.load_array(array), patience=30)
    return array, ChannelStream(Channel.draw(array))(np.tile(array.schedule.samples(), 5))


def estimator_graph(array):
    graph, estimator = gr.top_block(), arraycal.calibration_estimator(array)
    for host in array.hosts.values():
        graph.msg_connect(
            zeromq.sub_msg_source(host.endpoint, 100, False), "out", estimator, "measurement"
        )
    return graph, estimator, Inbox(graph, estimator, "status")


@contextlib.contextmanager
def processes():
    started = []

    def start(*arguments):
        started.append(
            subprocess.Popen(
                list(map(str, arguments)),
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
        )
        return started[-1]

    try:
        yield start
    finally:
        for process in started:
            process.kill()
            process.communicate()


@pytest.mark.parametrize("bins", [slow(1), 64])
def test_three_processes_give_the_coefficients_of_one(bins, tmp_path):
    array, samples = simulated(bins)
    array.save(tmp_path / "array.yml")
    for m, stream in enumerate(samples):
        stream.tofile(tmp_path / f"{m}.cf32")
    alone = ac.Calibrator(array)
    for sounding in Demultiplexer(array).feed(samples):
        alone.update(sounding.measurement, sounding.start)

    graph, estimator, _ = estimator_graph(array)
    with running(graph), processes() as start:
        for name in array.hosts:
            start(sys.executable, "-c", HOST, tmp_path / "array.yml", name, tmp_path)
        wait_for(lambda: estimator.soundings == 5)
    # With skew, each host cuts its windows a few samples apart, and so sees slightly other noise.
    allowed = 1e-5 if bins == 1 else 0.5 * alone.calibration.c_std
    assert np.all(abs(estimator.calibration.c - alone.calibration.c) <= allowed + 1e-9)


def test_a_host_that_is_killed_degrades_the_status_and_its_restart_mends_it(tmp_path):
    array = on_free_ports(ac.load_array("example:two_hosts"))
    array.save(tmp_path / "array.yml")
    run = [*COMMAND, "run", tmp_path / "array.yml"]
    graph, estimator, _ = estimator_graph(array)

    def host(name):
        return start(*run, "--host", name, "--virtual", "--rack", tmp_path)

    with running(graph), processes() as start:
        solver = start(*run, "--estimator", "-o", tmp_path / "cal.json")
        left, right = host("left"), host("right")
        wait_for(lambda: estimator.status.state == "locked")
        before = estimator.calibration
        right.kill()
        wait_for(lambda: not estimator.calibration.valid[2])
        assert estimator.status.state == "degraded"
        assert "Host right" in estimator.status.findings[0].message
        assert estimator.calibration.valid.tolist() == [True, True, False, False]
        host("right")
        wait_for(lambda: estimator.status.state == "locked" and estimator.calibration.valid.all())
        wait_for(
            lambda: (
                (tmp_path / "cal.json").exists()
                and all(json.loads((tmp_path / "cal.json").read_text())["valid"])
            )
        )
        for process in (solver, left):
            process.send_signal(signal.SIGINT)
        assert "soundings solved" in solver.communicate(timeout=20)[0]
        assert "came 0 times" not in left.communicate(timeout=20)[0]
    assert left.returncode == 0
    np.testing.assert_allclose(ac.load_calibration(tmp_path / "cal.json").c, before.c, rtol=0.02)


def parts_of(array, samples):
    return {
        name: Demultiplexer(array, name).feed(samples[list(host.antennas)])
        for name, host in array.hosts.items()
    }


def test_a_late_host_is_waited_for_only_so_long():
    array, samples = simulated()
    parts, merger = parts_of(array, samples), Merger(array)
    assert merger.add("left", parts["left"][0], 0) == merger.expire(29) == []
    ((partial, findings),) = merger.expire(31)
    assert (set(partial.measurement.rx), findings[0].kind, findings[0].antennas) == (
        {0, 1},
        "missing_host",
        (3, 2),
    )
    with pytest.raises(ac.ArraycalError, match="late"):
        merger.add("right", parts["right"][0], 32)
    assert merger.add("right", parts["right"][1], 32) == []
    ((whole, findings),) = merger.add("left", parts["left"][1], 32)
    assert (len(whole.measurement.y), findings) == (6, ())


def test_duplicate_malformed_and_foreign_messages_are_refused():
    array, samples = simulated()
    parts = parts_of(array, samples)

    def wire(host, k, of=array, name=None):
        return pmt.serialize_str(messages.measurement_message(of, name or host, parts[host][k]))

    graph, estimator, status = estimator_graph(array)
    with running(graph), zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.bind(array.hosts["left"].endpoint)
        assert publisher.poll(20_000)
        refused = [
            wire("left", 0),
            wire("left", 1, array.replace(name="other")),
            wire("left", 1, name="right"),
            pmt.serialize_str(pmt.from_long(3)),
        ]
        for data in (
            b"\xff not a PMT",
            wire("left", 0),
            *refused,
            wire("left", 1)[:-9],
            wire("right", 0),
        ):
            publisher.send(data)
        wait_for(lambda: estimator.soundings == 1 and len(status) >= 5)
    causes = " ".join(finding["message"] for finding in status.findings())
    assert [
        c
        for c in ("duplicate", "another array", "not on host right", "not a PDU")
        if c not in causes
    ] == []
    assert estimator.status.state == "locked"


def test_each_host_gets_its_own_coefficients_in_port_order():
    array, _ = simulated()
    graph, own = gr.top_block(), arraycal.host_coefficients(array, "right")
    passed, good = (
        Inbox(graph, own, "coefficients"),
        {"array": array.fingerprint, "valid": np.arange(4, dtype=np.uint8)},
    )
    with running(graph):
        for message in (
            pdu([9] * 4, start=1),
            pdu([9] * 3, start=1, **good),
            pdu([0, 1, 2, 3], start=1, **good),
            pdu([9] * 4, start=1, **good),
            pdu([4] * 4, start=2, **good),
        ):
            post(own, "in", message)
        wait_for(lambda: len(passed) == 2)
    assert (
        passed.vector(0).tolist(),
        passed.metadata(0)["valid"].tolist(),
        passed.vector(1).tolist(),
    ) == ([3, 2], [3, 2], [4, 4])


def test_addresses_are_on_loopback_unless_stated_and_never_on_every_interface():
    array = ac.load_array("example:two_hosts")
    assert [host.endpoint for host in array.hosts.values()] == [
        "tcp://127.0.0.1:5751",
        "tcp://127.0.0.1:5752",
    ]
    for address in ("*:5750", "0.0.0.0:5750"):
        with pytest.raises(ac.ArraycalError, match="one interface"):
            array.replace(network={"estimator": address})
