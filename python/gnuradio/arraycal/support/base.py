# SPDX-License-Identifier: GPL-3.0-or-later
"""A base class that makes Python blocks safe in a flowgraph."""

import ctypes
import functools
import logging
import threading
import traceback
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pmt
from gnuradio import gr
from gnuradio.arraycal.support.lifetime import KeptWhileConnected, stop_flowgraph_of

from arraycal.core.findings import Finding
from arraycal.errors import ArraycalError

WORK_DONE, WORK_CALLED_PRODUCE = -1, -2
Streams = list[np.ndarray]

_BUFFER_SAMPLES = 1 << 22
_LONGEST_BUFFER = 1 << 17
_SAMPLE = np.dtype(np.complex64).str

_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def complex_ports(count: int) -> Any:
    return gr.io_signature(count, count, gr.sizeof_gr_complex)


def guarded(
    on_error: Any = None, fatal: type[Exception] | tuple[()] = ()
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a method that GNU Radio calls, where an exception would hang or abort the flowgraph.

    An ArraycalError refuses one message, and is only logged unless it is among `fatal`. Any other
    exception is a defect, and ends the flowgraph.
    """

    def decorate(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(block: "Block", *args: Any) -> Any:
            try:
                return method(block, *args)
            except ArraycalError as error:
                block._fail(str(error), ends=isinstance(error, fatal))
            except Exception:
                cause = f"internal error in {method.__name__}:\n{traceback.format_exc()}"
                block._fail(cause, ends=True)
            return on_error

        return call

    return decorate


def _view(capsule: Any, count: int) -> np.ndarray:
    data = (_pointer_in(capsule, None), False)
    interface = {"data": data, "typestr": _SAMPLE, "shape": (count,), "version": 3}
    return np.asarray(SimpleNamespace(__array_interface__=interface))


class Block(KeptWhileConnected, gr.basic_block):
    """Subclasses define `general_work`, and may define `on_start` and `on_stop`.

    Args:
        chunk: the samples that a call should take at most, where buffers would add latency.

    Attributes:
        failure: the last error that this block logged, or None.
    """

    def __init__(self, inputs: int, outputs: int, chunk: int = _LONGEST_BUFFER) -> None:
        name = type(self).__name__
        super().__init__(name, [np.complex64] * inputs, [np.complex64] * outputs)
        self.keep_while_connected(self.gateway.to_basic_block())
        self.failure: str | None = None
        self._chores: list[tuple[Callable[[], None], float, Callable[[], None]]] = []
        self._threads: list[threading.Thread] = []
        self._stopping = threading.Event()
        self._hold: tuple[int, int] | None = None
        self.log = logging.getLogger(f"arraycal.{name}")
        self._reported: set[tuple[str, tuple[int, ...]]] = set()
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._multiple_at_rest = 1
        if inputs + outputs:
            # A Python block pays for every port at every call. Buffers on both sides are sized
            # from the output multiple before `start`, so it is large while the block is at rest.
            share = _BUFFER_SAMPLES // max(inputs, outputs)
            self._multiple_at_rest = min(max(share // 4096, 1) * 4096, chunk, _LONGEST_BUFFER)
        self.set_output_multiple(self._multiple_at_rest)

    def on_start(self) -> None:
        pass

    def on_stop(self) -> None:
        pass

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [1] * ninputs

    @guarded(WORK_DONE, fatal=ArraycalError)
    def handle_general_work(
        self, room: int, counts: list[int], inputs: list[Any], outputs: list[Any]
    ) -> int:
        """GNU Radio's own version defines a class for each port at each call: 25 us a port."""
        read = [_view(pointer, count) for pointer, count in zip(inputs, counts, strict=True)]
        return self.general_work(read, [_view(pointer, room) for pointer in outputs])

    @guarded(True, fatal=ArraycalError)
    def start(self) -> bool:
        self.set_output_multiple(1)
        # Otherwise Python builds and frees this thread's state, with two system calls, around
        # every call from GNU Radio. A hold on it lasts until `stop`, which this thread calls too.
        self._hold = threading.get_ident(), ctypes.pythonapi.PyGILState_Ensure()
        self.on_start()
        self._stopping = threading.Event()
        self._threads = [
            threading.Thread(target=self._do_chore, args=chore, daemon=True)
            for chore in self._chores
        ]
        for thread in self._threads:
            thread.start()
        return True

    @guarded(True)
    def stop(self) -> bool:
        hold, self._hold = self._hold, None
        if hold is not None and hold[0] == threading.get_ident():
            ctypes.pythonapi.PyGILState_Release(hold[1])
        self.set_output_multiple(self._multiple_at_rest)
        self._stopping.set()
        while self._threads:
            self._threads.pop().join()
        self.on_stop()
        return True

    def _repeat(
        self, chore: Callable[[], None], every_s: float, then: Callable[[], None] = lambda: None
    ) -> None:
        """Has `chore` called on a thread of its own while the block runs, and `then` after."""
        self._chores.append((chore, every_s, then))

    def _do_chore(
        self, chore: Callable[[], None], every_s: float, then: Callable[[], None]
    ) -> None:
        while not self._stopping.wait(every_s) and self._run_or_fail(chore):
            pass
        then()

    @guarded(False, fatal=ArraycalError)
    def _run_or_fail(self, action: Callable[[], None]) -> bool:
        """Runs `action`, and ends the flowgraph if it fails. Returns whether it succeeded."""
        action()
        return True

    def _fail(self, cause: str, ends: bool) -> None:
        self.failure = cause
        self.log.error(cause)
        if ends:
            self._on_fatal_error(cause)
            stop_flowgraph_of(self._half, f"{type(self).__name__}: {cause}")

    def _on_fatal_error(self, cause: str) -> None:
        pass

    def listen(self, port: str, handler: Callable[[Any], None]) -> None:
        """`handler` must be a guarded method of this block: GNU Radio finds it by its name."""
        self.message_port_register_in(pmt.intern(port))
        self.set_msg_handler(pmt.intern(port), handler)

    def offer(self, *ports: str) -> None:
        for port in ports:
            self.message_port_register_out(pmt.intern(port))

    def publish(self, port: str, message: Any) -> None:
        self.message_port_pub(pmt.intern(port), message)

    def tag(self, port: int, offset: int, key: str, value: Any) -> None:
        self.add_item_tag(port, offset, pmt.intern(key), value)

    def report(self, findings: Iterable[Finding]) -> None:
        """Logs the findings that were not in the previous report."""
        current = {(finding.kind, finding.antennas): finding for finding in findings}
        for key, finding in current.items():
            if key not in self._reported:
                self.log.warning("%s: %s", finding.kind, finding.message)
        self._reported = set(current)


def available(*streams: Streams) -> int:
    """How many samples every one of the streams has, or has room for."""
    return min(len(stream) for group in streams for stream in group)


def connect_streams(graph: Any, ports: int, source: Any, sink: Any, first_via: Any = None) -> None:
    """Connects port to port, with port 0 going through the block `first_via` if there is one."""
    for port in range(ports):
        via = [first_via] if port == 0 and first_via is not None else []
        graph.connect((source, port), *via, (sink, port))
