# SPDX-License-Identifier: GPL-3.0-or-later
"""The flowgraphs that `demo` and `run` start. Importing this needs GNU Radio."""

import contextlib
import logging
import os
import signal
import time
from collections.abc import Iterator
from typing import Any

from gnuradio import arraycal, gr
from gnuradio.arraycal.support.base import connect_streams
from gnuradio.arraycal.support.lifetime import cause_of_end

from arraycal.cli import terminal
from arraycal.cli.interrupts import interrupted_by
from arraycal.core.findings import Finding
from arraycal.description.array import ArrayDescription
from arraycal.description.sections import endpoint
from arraycal.errors import ArraycalError
from arraycal.tracking.status import Status

_PATIENCE_S = 5.0
_PATIENCE_PERIODS = 20
_ZMQ_TIMEOUT_MS = 100


class Run:
    """A flowgraph with a demultiplexer, an estimator, or both."""

    def __init__(self, array: ArrayDescription) -> None:
        self.array = array
        self.graph = gr.top_block()
        self.radios: Any = None
        self.demux: Any = None
        self.estimator: Any = None
        self._publisher: Any = None

    def progress(self) -> int:
        return self.demux.demultiplexer.measured if self.demux else self.estimator.soundings

    def tally(self) -> str:
        if self.demux is None:
            return f"{self.progress()} soundings solved, {self.estimator.refused} messages refused."
        return terminal.tally(self.progress(), self.demux.demultiplexer.dropped)

    def failed(self) -> bool:
        parts = (self.demux, getattr(self.radios, "monitor", None))
        return any(part is not None and part.failure for part in parts)

    def problems(self) -> list[Finding]:
        """The findings of the status, and why soundings were lost if that matters."""
        status = self.estimator.status
        last = self.demux and self.demux.last_finding
        return [*status.findings, *([last] if last and status.state != "locked" else [])]

    def announce_changes(self) -> None:
        state = ""

        def announce(status: Status) -> None:
            nonlocal state
            if status.state != state:
                state = status.state
                within = (
                    "" if status.error_deg is None else f", within {status.error_deg:.2f} degrees"
                )
                terminal.complain(f"{time.strftime('%H:%M:%S')} {state}{within}")

        self.estimator.on_status = announce

    def until(self, soundings: int) -> None:
        """Runs for that many soundings, or until they stop coming; with 0, until interrupted."""
        schedule = self.array.schedule
        patience_s = _PATIENCE_S + _PATIENCE_PERIODS * schedule.period / schedule.rate
        patience_s *= 10 if self.array.hosts else 1  # the other processes are started by hand
        seen = 0
        since = time.monotonic()
        with self._running(), contextlib.suppress(KeyboardInterrupt):
            while not soundings or (seen < soundings and time.monotonic() - since < patience_s):
                time.sleep(0.02)
                if cause_of_end(self.graph):
                    break
                if self.progress() > seen:
                    seen = self.progress()
                    since = time.monotonic()

    def to_the_end(self) -> None:
        """Runs a flowgraph that ends by itself."""
        with self._running():
            self.graph.wait()

    def show_monitor(self) -> None:
        """Runs until the window is closed."""
        if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
            raise ArraycalError("--gui needs a display, and DISPLAY is not set")
        from PyQt5.QtCore import QTimer
        from PyQt5.QtWidgets import QApplication

        application = QApplication(["arraycal"])
        monitor = self._monitor()
        for port in ("coefficients", "status"):
            self.graph.msg_connect(self._publisher, port, monitor, port)
        monitor.widget.show()
        watch = QTimer()
        watch.timeout.connect(lambda: application.quit() if cause_of_end(self.graph) else None)
        watch.start(200)
        with self._running():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: application.quit())
            application.exec_()

    def _monitor(self) -> Any:
        return arraycal.calibration_monitor(self.array)

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with interrupted_by(signal.SIGTERM):
                self.graph.start()
                yield
        finally:
            # Ending at the demultiplexer leaves a recording and the coefficients in agreement.
            if self.demux is not None and self.estimator is not None:
                self.demux.finish()
                self.estimator.stopped.wait(3)
            self.graph.stop()
            self.graph.wait()
        if cause := cause_of_end(self.graph):
            raise ArraycalError(f"the flowgraph was ended by {cause.splitlines()[0]}")

    def require_saved(self) -> None:
        if self.estimator.save_error:
            raise ArraycalError(f"the calibration was not saved: {self.estimator.save_error}")

    def _subscribe(self, address: str, block: Any, port: str) -> None:
        from gnuradio import zeromq

        source = zeromq.sub_msg_source(address, _ZMQ_TIMEOUT_MS, False)
        self.graph.msg_connect(source, "out", block, port)

    def _publish(self, block: Any, port: str, address: str) -> None:
        from gnuradio import zeromq

        try:
            sink = zeromq.pub_msg_sink(address, _ZMQ_TIMEOUT_MS, True)
        except RuntimeError as error:
            raise ArraycalError(f"cannot publish on {address}: {error}") from None
        if not address.startswith("tcp://127."):
            logging.warning(
                "%s can be read by anyone who reaches it: see docs/several-hosts.md", address
            )
        self.graph.msg_connect(block, port, sink, "in")


class SingleHost(Run):
    def __init__(self, array: ArrayDescription, **arguments: Any) -> None:
        super().__init__(array)
        whole = self._publisher = arraycal.array_calibrator(array, taps=0, **arguments)
        self.radios, self.demux, self.estimator = whole.radios, whole.demux, whole.estimator
        self.graph.connect(whole)


class RadioHost(Run):
    def __init__(
        self, array: ArrayDescription, host: str, record_path: str, rack: str, **simulation: Any
    ) -> None:
        super().__init__(array)
        assert array.network is not None
        self.demux = arraycal.capture_demux(array, host, record_path)
        self.coefficients = arraycal.host_coefficients(array, host)
        self._publish(self.demux, "measurement", array.host(host).endpoint)
        self._subscribe(endpoint(array.network.estimator), self.coefficients, "in")
        self.radios = arraycal.usrp_array(array, host, rack and os.path.abspath(rack), **simulation)
        ports = len(array.host(host).antennas)
        connect_streams(
            self.graph, ports, arraycal.sounding_scheduler(array, host=host), self.radios
        )
        connect_streams(self.graph, ports, self.radios, self.demux)


class EstimatorHost(Run):
    def __init__(self, array: ArrayDescription, mode: str, save_path: str, taps: int) -> None:
        super().__init__(array)
        assert array.network is not None
        self.estimator = self._publisher = arraycal.calibration_estimator(
            array, mode, save_path, taps
        )
        self._publish(self.estimator, "coefficients", endpoint(array.network.estimator))
        for host in array.hosts.values():
            self._subscribe(host.endpoint, self.estimator, "measurement")
