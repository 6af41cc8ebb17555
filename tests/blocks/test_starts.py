# SPDX-License-Identifier: GPL-3.0-or-later
"""Starts in fresh processes, where nothing has been loaded by an earlier test."""

import sys

import pytest
from benchmarks.mixed_flowgraph import PARTS
from benchmarks.starts import start

from flowgraphs import execute


@pytest.mark.parametrize(
    ("parts", "extension"),
    [
        (["receivers"], ""),
        (["receivers", "receivers"], "scipy.signal"),
        (["b210", "wideband", "full", "probe", "faulty"], ""),
    ],
)
def test_a_start_neither_hangs_nor_loads_anything_in_a_blocks_thread(parts, extension):
    assert start(parts, extension) == []


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
def test_each_part_alone_loads_nothing_in_a_blocks_thread(part):
    assert start([part]) == []


def test_the_blas_libraries_that_threadpoolctl_finds_are_held_to_one_thread():
    script = """
import threadpoolctl
from arraycal.support.threads import one_blas_thread
def counts():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info()
            if each["user_api"] == "blas"}
threadpoolctl.threadpool_limits(2)
before = counts()
with one_blas_thread():
    assert counts() <= {1}
assert counts() == before
"""
    done = execute(sys.executable, "-c", script)
    assert done.returncode == 0, done.stderr
