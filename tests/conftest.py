# SPDX-License-Identifier: GPL-3.0-or-later
import fcntl
import gc
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("repeatable")

# No test may make UHD look for real radios, or open a window.
os.environ.update(ARRAYCAL_VIRTUAL="1", QT_QPA_PLATFORM="offscreen", UHD_LOG_CONSOLE_LEVEL="error")
# A shell's background job ignores Ctrl-C, and so would the programs that tests end with it.
signal.signal(signal.SIGINT, signal.default_int_handler)

TESTS = Path(__file__).resolve().parent


def pytest_itemcollected(item):
    if item.path.parent == TESTS / "radios":
        item.add_marker("real_time")


def pytest_collection_finish():
    """Each collection of garbage would go through all that is loaded, and stop every thread."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The public measurements, which are not part of this project."""
    beside = TESTS.parents[1] / "shared" / "data"
    folder = Path(os.environ.get("ARRAYCAL_DATA", beside))
    if not folder.is_dir():
        pytest.skip("the measured data are absent: name their folder in ARRAYCAL_DATA")
    return folder


@pytest.fixture(scope="session")
def cases(data):
    """Inputs made by other programs, which lie beside the measurements."""
    if not (folder := data.parent / "cases").is_dir():
        pytest.skip("the folder `cases` is not beside the measured data")
    return folder


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty folder to work in."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def grcc():
    """Compiles flowgraphs. All workers share a home, since filling GRC's cache takes seconds."""
    from flowgraphs import execute  # only some tests need GNU Radio

    home = TESTS.parent / "build" / "grc-home"
    home.mkdir(parents=True, exist_ok=True)
    paths = {"GRC_BLOCKS_PATH": str(TESTS.parent / "grc"), "HOME": str(home)}

    def compile_into(folder, *sources):
        with open(home / "lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return execute(sys.executable, shutil.which("grcc"), "-o", folder, *sources, env=paths)

    return compile_into
