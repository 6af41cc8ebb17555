# SPDX-License-Identifier: GPL-3.0-or-later
"""Blocks live as long as a flowgraph has them. A failure here may be a crash, hence the scripts."""

import sys

import pytest

from flowgraphs import execute
from marks import real_time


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


@pytest.mark.real_time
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


@pytest.mark.parametrize(
    "change",
    ["graph = monitor = None; arraycal.sounding_scheduler('example:star')", "graph.start()"],
    ids=["released", "restarted"],
)
def test_late_notices_may_come_while_a_flowgraph_is_released_or_restarted(change):
    script = f"""
import pmt
from gnuradio import arraycal, blocks, gr
port = pmt.intern("async_msgs")
for _ in range(8):
    graph, monitor = gr.top_block(), arraycal.radio_monitor("example:n310")
    graph.connect(blocks.null_source(8), blocks.head(8, 1 << 20), monitor, blocks.null_sink(8))
    graph.run()
    # Like a UHD sink, the strobe knows the monitor by name alone, and sends from its own thread.
    strobe = blocks.message_strobe(pmt.PMT_T, 0)
    strobe.message_port_sub(pmt.intern("strobe"), pmt.cons(monitor.alias_pmt(), port))
    strobe.start()
    while not monitor.nmsgs(port):
        pass
    {change}
    strobe.stop()
    if graph:
        graph.wait()
print("survived")
"""
    done = execute(sys.executable, "-c", script, timeout_s=40, env={"MALLOC_PERTURB_": "165"})
    assert (done.returncode, done.stdout) == (0, "survived\n"), done.stderr


@pytest.mark.parametrize(
    ("example", "radios"), [("star", "simulated"), real_time("n310", "virtual")]
)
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


@pytest.mark.real_time
def test_the_radios_last_notices_come_before_the_libraries_are_unloaded():
    script = """
import atexit, time

@atexit.register  # the first to be registered is the last to run
def count_later_notices():
    before = whole.radios.monitor.nmsgs(pmt.intern("async_msgs"))
    time.sleep(0.5)
    print(whole.radios.monitor.nmsgs(pmt.intern("async_msgs")) - before)

import pmt
from gnuradio import arraycal, gr
graph, whole = gr.top_block(), arraycal.array_calibrator("example:n310", radios="virtual")
graph.connect(whole)
graph.start()
while not whole.estimator.soundings:
    time.sleep(0.01)
graph.stop()
graph.wait()
"""
    done = execute(sys.executable, "-c", script, timeout_s=40)
    assert (done.returncode, done.stdout) == (0, "0\n"), done.stderr
