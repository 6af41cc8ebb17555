# SPDX-License-Identifier: GPL-3.0-or-later
"""Blocks live as long as a flowgraph has them. A failure here may be a crash, hence the scripts."""

import sys

import pytest

from flowgraphs import execute


def test_a_script_that_keeps_no_reference_to_a_block_works():
    script = """
import gc
from gnuradio import arraycal, blocks, gr
graph, store = gr.top_block(), blocks.message_debug()
def build(array="example:star"):
    chain = [arraycal.sounding_scheduler(array, 2), arraycal.simulated_array(array)]
    chain.append(arraycal.capture_demux(array))
    for port in range(4):
        graph.connect(*((block, port) for block in chain))
    estimator = arraycal.calibration_estimator(array)
    graph.msg_connect(chain[-1], "measurement", estimator, "measurement")
    graph.msg_connect(estimator, "coefficients", store, "store")
    graph.connect(arraycal.array_calibrator(array, frames=1))
build()
arraycal.capture_demux("example:star")
gc.collect()
graph.run()
print(store.num_messages())
"""
    done = execute(sys.executable, "-c", script)
    assert (done.returncode, done.stdout) == (0, "2\n")


def test_a_block_that_is_let_go_is_kept_again_in_its_next_flowgraph():
    script = """
import gc
from gnuradio import arraycal, blocks, gr
block, store = arraycal.array_calibrator("example:star", frames=1), blocks.message_debug()
gr.top_block().connect(block)
arraycal.capture_demux("example:star")
graph = gr.top_block()
graph.msg_connect(block, "coefficients", store, "store")
del block
arraycal.capture_demux("example:star")
gc.collect()
graph.run()
print(store.num_messages())
"""
    done = execute(sys.executable, "-c", script)
    assert (done.returncode, done.stdout) == (0, "1\n")


def test_a_sink_that_outlives_its_flowgraph_can_still_send_notices():
    script = """
import gc, pmt
from gnuradio import arraycal, gr
graph, whole = gr.top_block(), arraycal.array_calibrator("example:n310", radios="virtual")
graph.connect(whole)
graph.start()
graph.stop()
graph.wait()
sink = whole.radios.radios[0].sink
del graph, whole
gc.collect()
arraycal.capture_demux("example:star")
sink.message_port_pub(pmt.intern("async_msgs"), pmt.PMT_T)
"""
    done = execute(sys.executable, "-c", script)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("example", "radios"), [("star", "simulated"), ("n310", "virtual")])
def test_discarded_flowgraphs_give_their_buffers_back(example, radios):
    script = f"""
from gnuradio import arraycal, gr
def once():
    graph = gr.top_block()
    graph.connect(arraycal.array_calibrator("example:{example}", radios="{radios}"))
    graph.start()
    print(sum("/SYSV" in line or "/gnuradio-" in line for line in open("/proc/self/maps")))
    graph.stop()
    graph.wait()
for _ in range(3):
    once()
"""
    done = execute(sys.executable, "-c", script)
    assert done.returncode == 0, done.stderr
    first, *later = map(int, done.stdout.split())
    assert first > 0
    assert later == [first, first]
