# SPDX-License-Identifier: GPL-3.0-or-later
"""Ending a whole flowgraph from inside one of its blocks.

A block that merely finishes leaves the others running: a transmitter would go on sending. GNU
Radio gives a block no handle on its flowgraph, so that is looked for among Python's objects.
"""

import gc
import re
import threading
import weakref
from typing import Any

from gnuradio import gr

_causes: "weakref.WeakKeyDictionary[Any, str]" = weakref.WeakKeyDictionary()


def stop_flowgraph_of(block: Any, cause: str) -> None:
    """Returns at once, as stopping may have to wait for the caller's thread."""
    name = re.compile(rf"(^|>){re.escape(block.alias())}:", re.MULTILINE)
    # Each object refers to its class. A list of all objects would also hold the tuples that other
    # threads are still building, and those threads would fail with a SystemError.
    for graph in gc.get_referrers(*_with_subclasses(gr.top_block)):
        is_flowgraph = issubclass(type(graph), gr.top_block) and "_impl" in vars(graph)
        if is_flowgraph and name.search(graph.edge_list() + graph.msg_edge_list()):
            _causes.setdefault(graph, cause)
            threading.Thread(target=graph.stop, daemon=True).start()


def _with_subclasses(base: type) -> list[type]:
    children: list[type] = base.__subclasses__()
    return [base, *(each for child in children for each in _with_subclasses(child))]


def cause_of_end(graph: Any) -> str | None:
    """The error with which a block has ended this flowgraph, if one has."""
    return _causes.get(graph)
