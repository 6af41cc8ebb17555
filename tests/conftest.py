# SPDX-License-Identifier: GPL-3.0-or-later
import os
import signal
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


@pytest.fixture(scope="session")
def data():
    """The public measurements, which are not part of this project."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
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
