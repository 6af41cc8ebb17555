# SPDX-License-Identifier: GPL-3.0-or-later
"""Connecting blocks that have one port for each antenna."""

from typing import Any


def connect_streams(graph: Any, ports: int, source: Any, sink: Any, first_via: Any = None) -> None:
    """Connects port to port, with port 0 going through the block `first_via` if there is one."""
    for port in range(ports):
        via = [first_via] if port == 0 and first_via is not None else []
        graph.connect((source, port), *via, (sink, port))
