# SPDX-License-Identifier: GPL-3.0-or-later
"""Building and running flowgraphs, always with a timeout."""

import contextlib
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pmt
from gnuradio import blocks, gr

ROOT = Path(__file__).resolve().parents[1]
SIZE = gr.sizeof_gr_complex
COMMAND = [sys.executable, "-m", "arraycal.cli"]


def run(graph, timeout_s=60):
    graph.start()
    waiter = threading.Thread(target=graph.wait, daemon=True)
    waiter.start()
    waiter.join(timeout_s)
    hung = waiter.is_alive()
    graph.stop()
    assert not hung, "the flowgraph did not end"


@contextlib.contextmanager
def running(graph):
    graph.start()
    try:
        yield
    finally:
        graph.stop()
        graph.wait()


def wait_for(condition, timeout_s=40, every_s=0.01):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(every_s)


def connect(graph, ports, *chain):
    for port in range(ports):
        graph.connect(*((block, port) for block in chain))


def feed(graph, streams, block, tags=()):
    for port, stream in enumerate(streams):
        graph.connect(
            blocks.vector_source_c(np.asarray(stream, np.complex64), tags=list(tags)), (block, port)
        )


def drain(graph, block, ports):
    sinks = [blocks.vector_sink_c() for _ in range(ports)]
    for port, sink in enumerate(sinks):
        graph.connect((block, port), sink)
    return sinks


def post(block, port, message):
    block.to_basic_block()._post(pmt.intern(port), message)


def tag(offset, key, value):
    return gr.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))


def pdu(vector, **metadata):
    """Made with GNU Radio's own converter, as a user's script would."""
    return pmt.cons(pmt.to_pmt(metadata), pmt.to_pmt(np.asarray(vector, np.complex64)))


class Inbox:
    """The PDUs from a port, as GNU Radio's own converter reads them."""

    def __init__(self, graph, block, port):
        self.store = blocks.message_debug()
        graph.msg_connect(block, port, self.store, "store")

    def __len__(self):
        return self.store.num_messages()

    def raw(self, k):
        return self.store.get_message(k % len(self))

    def metadata(self, k):
        return pmt.to_python(pmt.car(self.raw(k)))

    def vector(self, k):
        return np.array(pmt.to_python(pmt.cdr(self.raw(k))))

    def findings(self):
        return [finding for k in range(len(self)) for finding in self.metadata(k)["findings"]]


def execute(*arguments, timeout_s=100, env=None, **options):
    return subprocess.run(
        list(map(str, arguments)),
        capture_output=True,
        text=True,
        timeout=timeout_s,
        env=os.environ | (env or {}),
        check=False,
        **options,
    )
