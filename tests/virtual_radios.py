# SPDX-License-Identifier: GPL-3.0-or-later
"""Virtual radios that are open, without the flowgraph of `usrp_array`."""

import threading

import numpy as np
import pmt
from gnuradio import blocks, gr
from gnuradio.arraycal.radio.setup import open_radios
from gnuradio.arraycal.radio.virtual_rack import VirtualRack

from arraycal.description.devices import devices_of
from live import described

_STORES = []


def opened(array):
    rack = VirtualRack(array)
    return open_radios(array, {d: rack.args(d.index) for d in devices_of(array)}), rack


def lone(example, usrp=None, radio=None, **changes):
    """Its first device alone, with two antennas."""
    alone = {"devices": [{"args": "serial=1"}], "clock_source": "internal"}
    alone |= {"time_source": "internal"} | (radio or {})
    return described(example, usrp, antennas=2, wiring="star", radio=alone, **changes)


def notices_of(graph, *sinks):
    """A store that is kept for good: a late notice to a block that is gone aborts the process."""
    _STORES.append(store := blocks.message_debug())
    for sink in sinks:
        graph.msg_connect(sink, "async_msgs", store, "store")
    return store


class Valve(gr.sync_block):
    """A reader that can be held up. `times` are the `rx_time` tags that it has met."""

    def __init__(self, graph, source):
        super().__init__("valve", [np.complex64] * 2, None)
        self.is_open, self.times, self.count = threading.Event(), [], 0
        self.is_open.set()
        for port in range(2):
            graph.connect((source, port), (self, port))

    def work(self, inputs, outputs):
        self.is_open.wait(5)
        found = self.get_tags_in_window(0, 0, len(inputs[0]), pmt.intern("rx_time"))
        self.times += [sum(pmt.to_python(each.value)) for each in found]
        self.count += len(inputs[0])
        return len(inputs[0])
