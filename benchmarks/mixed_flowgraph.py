# SPDX-License-Identifier: GPL-3.0-or-later
"""A user's script: `python -m benchmarks.mixed_flowgraph EXTENSION PART...`.

It runs one flowgraph of those parts until each has done its work, and imports EXTENSION, if that
is not empty, just after the start. It prints a list of all that was loaded in a block's thread.
"""

import faulthandler
import importlib
import json
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from gnuradio import analog, arraycal, blocks, gr

import arraycal as ac

IsDone = Callable[[], bool]
_HUNG_AFTER_S = 90
_FRAMES = 4
_STAR = {"antennas": 4, "wiring": "star"}
_LOADS = ("import", "ctypes.dlopen", "subprocess.Popen")
_FAULTS = {"broken_links": [[0, 2]], "weak_tx_db": {3: 25}, "board_offsets": [0, 0, 0, 300]}


def whole(graph: Any, array: Any, mode: str = "relative", **options: Any) -> IsDone:
    block = arraycal.array_calibrator(array, mode, frames=_FRAMES, **options)
    graph.connect(block)
    return block.estimator.stopped.is_set


def wideband(graph: Any, name: str) -> IsDone:
    return whole(graph, "example:wideband", save_path=f"{name}.json", record_path=name)


def payload(graph: Any, name: str) -> IsDone:
    """The separate blocks, with filters on a payload."""
    array = ac.load_array(_STAR | {"sounding": {"period": "25 ms", "bins": 16}})
    correction = arraycal.apply_calibration(4, taps=64)
    inserter = arraycal.sounding_inserter(array)
    radios = arraycal.simulated_array(array)
    demux = arraycal.capture_demux(array, passthrough=True)
    far_field = arraycal.simulated_far_field(array)
    estimator = arraycal.calibration_estimator(array)
    for port in range(4):
        chain = (correction, inserter, radios, demux, far_field)
        source = blocks.vector_source_c(np.zeros(100_000, np.complex64))
        graph.connect(source, *((block, port) for block in chain))
    graph.connect(far_field, blocks.null_sink(gr.sizeof_gr_complex))
    graph.msg_connect(demux, "measurement", estimator, "measurement")
    graph.msg_connect(estimator, "coefficients", correction, "coefficients")
    return lambda: estimator.calibration is not None


def receivers(graph: Any, name: str) -> IsDone:
    block = arraycal.receiver_calibrator(
        2, bins=8, period=0.02, length=8192, max_delay=1024, save_path=f"{name}.json"
    )
    source = analog.noise_source_c(analog.GR_GAUSSIAN, 0.1, 1)
    head = blocks.head(gr.sizeof_gr_complex, 100_000)
    graph.connect(source, head)
    for port in range(2):
        total = blocks.add_cc()
        graph.connect(head, total, (block, port))
        graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 0.01, 2 + port), (total, 1))
    return lambda: block.soundings >= _FRAMES


def virtual(graph: Any, example: str) -> IsDone:
    block = arraycal.array_calibrator(f"example:{example}", radios="virtual")
    graph.connect(block)
    return lambda: block.estimator.soundings >= 2


def hosts(graph: Any, name: str) -> IsDone:
    """With the monitor, whose window is drawn in the script's thread."""
    from PyQt5.QtWidgets import QApplication

    graph.application = QApplication.instance() or QApplication([])
    array = ac.load_array("example:two_hosts")
    block = arraycal.array_calibrator(array, frames=_FRAMES)
    own = arraycal.host_coefficients(array, "left")
    monitor = arraycal.calibration_monitor(array)
    graph.msg_connect(block, "coefficients", own, "in")
    for port in ("coefficients", "status"):
        graph.msg_connect(block, port, monitor, port)
    return block.estimator.stopped.is_set


def defect(graph: Any, name: str) -> IsDone:
    """A block that raises an exception, and so ends the flowgraph."""
    block = arraycal.array_calibrator(_STAR)
    block.estimator.on_status = lambda status: 1 / 0
    graph.connect(block)
    return block.estimator.stopped.is_set


PARTS: dict[str, Callable[[Any, str], IsDone]] = {
    "ideal": lambda graph, name: whole(graph, _STAR),
    "b210": lambda graph, name: whole(graph, _STAR | {"simulation": {"preset": "b210"}}),
    "wideband": wideband,
    "full": lambda graph, name: whole(graph, "example:demo", "full"),
    "probe": lambda graph, name: whole(graph, "example:probe", "tx"),
    "faulty": lambda graph, name: whole(
        graph, {"antennas": 4, "wiring": "all_pairs", "simulation": _FAULTS}
    ),
    "payload": payload,
    "receivers": receivers,
    "cabled_usrps": lambda graph, name: virtual(graph, "x310_pair"),
    "tdd_usrps": lambda graph, name: virtual(graph, "b210_tdd"),
    "hosts": hosts,
    "defect": defect,
}


def libraries() -> set[str]:
    """Those in the process now, however they were loaded."""
    lines = Path("/proc/self/maps").read_text().splitlines()
    return {line.split()[-1] for line in lines if ".so" in line}


def main(extension: str, *parts: str) -> None:
    loaded = []
    script = threading.get_ident()

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _LOADS and threading.get_ident() != script:
            loaded.append(f"{event} {arguments[0]}")

    sys.addaudithook(note)
    faulthandler.dump_traceback_later(_HUNG_AFTER_S, exit=True)
    with tempfile.TemporaryDirectory() as folder:
        graph = gr.top_block()
        conditions = [PARTS[part](graph, f"{folder}/{k}") for k, part in enumerate(parts)]
        before = libraries()
        graph.start()
        if extension:
            importlib.import_module(extension)
        while not all(is_done() for is_done in conditions):
            time.sleep(0.01)
        graph.stop()
        graph.wait()
    if not extension:
        loaded += libraries() - before
    print(json.dumps(loaded))


if __name__ == "__main__":
    main(*sys.argv[1:])
