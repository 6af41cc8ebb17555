# SPDX-License-Identifier: GPL-3.0-or-later
"""A live flowgraph on the virtual USRP, through real gr-uhd and libuhd."""

import numpy as np
from gnuradio import arraycal, gr

import arraycal as ac
from flowgraphs import Inbox, connect, running, wait_for


def described(example="n310", usrp=None, **changes):
    return ac.load_array(f"example:{example}").replace(**changes).replace(simulation={"usrp": usrp})


class Live:
    def __init__(self, array, mode="relative", rack=True, source=None):
        self.graph, self.radios = gr.top_block(), arraycal.usrp_array(array, virtual=rack)
        self.demux, self.estimator = (
            arraycal.capture_demux(array),
            arraycal.calibration_estimator(array, mode),
        )
        connect(
            self.graph, 4, source or arraycal.sounding_scheduler(array), self.radios, self.demux
        )
        self.graph.msg_connect(self.demux, "measurement", self.estimator, "measurement")
        self.coefficients = Inbox(self.graph, self.estimator, "coefficients")
        self.notices, self.dropped = (
            Inbox(self.graph, self.demux, "status"),
            self.demux.demultiplexer.dropped,
        )

    def run(self, count=4, until=lambda live: True, most_error=0.03, most_std=0.03):
        """Every set of coefficients that comes out must be right."""
        with running(self.graph):
            wait_for(lambda: len(self.coefficients) >= count and until(self))
        alpha, beta = self.radios.true_gains()
        self.c = beta / alpha / (beta / alpha)[0]
        for k in range(len(self.coefficients)):
            error, std = (
                abs(self.coefficients.vector(k) - self.c),
                self.coefficients.metadata(k)["c_std"],
            )
            assert np.all(error <= 4.5 * std + 1e-6)
            assert np.all(error < most_error * abs(self.c))
        assert np.all(std < most_std * abs(self.c))
        return self
