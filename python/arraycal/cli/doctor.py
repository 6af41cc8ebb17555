# SPDX-License-Identifier: GPL-3.0-or-later
"""Check the interpreter, numpy, GRC's block path and UHD, and say how to fix them."""

import argparse
import importlib
import importlib.util
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from arraycal.cli import companion, terminal, usb_radios
from arraycal.version import gnuradio_refusal

_LIBRARIES = {
    "sigmf": ("sigmf", "to make recordings"),
    "pandas": ("pandas", "to read long tables quickly"),
    "openpyxl": ("openpyxl", "for .xlsx files"),
    "h5py": ("h5py", "for HDF5 and MATLAB 7.3 files"),
}


class Check(NamedTuple):
    subject: str
    result: str
    fix: str = ""
    """Empty if all is well."""
    is_needed: bool = True
    """False for what only some users need."""

    @property
    def verdict(self) -> str:
        return "ok" if not self.fix else "FIX" if self.is_needed else "opt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--fix",
        action="store_true",
        help="make the blocks known to this user's GNU Radio Companion",
    )


def execute(given: argparse.Namespace) -> int:
    checks = list(_checks(given.fix))
    for check in checks:
        terminal.say(f"{check.verdict:4}{check.subject}: {check.result}")
        if check.fix:
            terminal.say(f"    {check.fix}")
    return terminal.FAULT if any(check.verdict == "FIX" for check in checks) else terminal.SUCCESS


def _failure(python: str, statement: str) -> str:
    """The last line of the error that the statement gives in a process of its own, if any."""
    try:
        done = subprocess.run(
            [python, "-c", statement], capture_output=True, text=True, check=False
        )
    except OSError as error:
        return str(error)
    cause = "_ARRAY_API not found" if "_ARRAY_API" in done.stderr else done.stderr.strip()
    return (cause.splitlines() or ["it crashed"])[-1] if done.returncode else ""


def _own_failure(statement: str) -> str:
    """The same with this interpreter and its path, which the command's launcher may have set."""
    return _failure(sys.executable, f"import sys; sys.path[:] = {sys.path!r}; {statement}")


def _checks(fix: bool) -> Iterator[Check]:
    python = shlex.quote(sys.executable)
    yield Check("Python", f"{sys.version.split()[0]} at {sys.executable}")
    for module, (package, purpose) in _LIBRARIES.items():
        if importlib.util.find_spec(module) is None:
            command = f"{python} -m pip install {package} numpy=={np.__version__}"
            yield Check(package, f"missing; it is needed {purpose}", command, module == "sigmf")

    failure = _own_failure("from gnuradio import gr")
    if "_ARRAY_API" in failure or "numpy" in failure:
        yield Check(
            "numpy",
            f"{np.__version__}, from {Path(np.__file__).parent}, is not GNU Radio's",
            f"{python} -m pip uninstall numpy",
        )
        return
    yield Check("numpy", np.__version__)
    if failure:
        yield Check(
            "GNU Radio",
            f"{failure}. solve, plan, study and report work without it",
            _other_python(),
        )
        return
    version = importlib.import_module("gnuradio.gr").version()
    yield Check("GNU Radio", version, gnuradio_refusal(version))

    rebuild = "Install gnuradio-dev, pybind11-dev and libuhd-dev, then install gr-arraycal again."
    if failure := _own_failure("import gnuradio.arraycal._native"):
        yield Check("blocks", failure, rebuild)
        return
    yield Check("blocks", "they import")
    yield _check_companion(fix)
    if failure := _own_failure("from gnuradio import uhd"):
        yield Check(
            "UHD", failure, "Install GNU Radio with gr-uhd; Debian's gnuradio package has it."
        )
        return
    version = importlib.import_module("gnuradio.uhd").get_version_string()
    yield Check("UHD", f"{version}. No radio was searched for: uhd_find_devices does that")
    failure = _own_failure("from gnuradio.arraycal.radio import virtual_rack as v; v.load_module()")
    remedy = "Real radios do not need it. In a checkout, .venv/virtual-usrp.log has the cause."
    yield Check(
        "virtual USRP", failure.rpartition("Error: ")[2] or "it loads", remedy if failure else ""
    )
    missing = list(usb_radios.missing_parts())
    for part, remedy in missing:
        yield Check(
            "B210", f"it would not be found without {part}", remedy, usb_radios.is_plugged_in()
        )
    if not missing:
        yield Check("B210", "UHD's tools, the udev rule and the images are there")


def _other_python() -> str:
    for python in filter(
        None, (companion.interpreter(), "/usr/bin/python3", shutil.which("python3"))
    ):
        if not _failure(python, "from gnuradio import gr"):
            return (
                f"{python} has it: `{python} -m venv --system-site-packages ENV`, and install "
                "gr-arraycal in ENV."
            )
    return "Install GNU Radio 3.10; in a checkout on Debian, scripts/arraycal does that."


def _check_companion(fix: bool) -> Check:
    python = companion.interpreter()
    if python is None:
        return Check("GRC", "gnuradio-companion is not on PATH", "Install GNU Radio Companion.")
    if fix:
        companion.register()
    remedy = "Run `arraycal doctor --fix`, or start GRC with `arraycal grc`."
    folder = companion.folder_in_use()
    if folder is None:
        return Check(
            "GRC", "these blocks are not on its block path, or are out of date there", remedy
        )
    if failure := _failure(python, f"{companion.imports(folder)}\narraycal.apply_calibration"):
        return Check(
            "GRC", f"its interpreter, {python}, cannot import the blocks: {failure}", remedy
        )
    return Check("GRC", f"it finds the blocks in {folder}, and can run them")
