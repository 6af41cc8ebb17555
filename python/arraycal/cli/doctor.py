# SPDX-License-Identifier: GPL-3.0-or-later
"""Check the interpreter, numpy, GRC's block path and UHD, and say how to fix them."""

import argparse
import importlib
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from arraycal.cli import grc, terminal
from arraycal.version import gnuradio_refusal

_LIBRARIES = {
    "sigmf": ("sigmf", "to make recordings"),
    "pandas": ("pandas", "to read long tables quickly"),
    "openpyxl": ("openpyxl", "for .xlsx files"),
    "h5py": ("h5py", "for HDF5 and MATLAB 7.3 files"),
}
_B200_VENDOR = "2500"
_USB_DEVICES = Path("/sys/bus/usb/devices")
_UDEV_FOLDERS = ("/etc/udev/rules.d", "/usr/lib/udev/rules.d", "/lib/udev/rules.d")
_IMAGES = ("usrp_b200_fw.hex", "usrp_b210_fpga.bin")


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
    add = parser.add_argument
    add("--fix", action="store_true", help="make the blocks known to your GNU Radio Companion")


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
        command = [python, "-c", statement]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    except OSError as error:
        return str(error)
    cause = "_ARRAY_API not found" if "_ARRAY_API" in done.stderr else done.stderr.strip()
    return (cause.splitlines() or ["it crashed"])[-1] if done.returncode else ""


def _own_failure(statement: str) -> str:
    """The same for this interpreter. Its path is passed on, as a launcher may have changed it."""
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
        result = f"{np.__version__}, from {Path(np.__file__).parent}, is not GNU Radio's"
        yield Check("numpy", result, f"{python} -m pip uninstall numpy")
        return
    yield Check("numpy", np.__version__)
    if failure:
        result = f"{failure}. solve, plan, study and report work without it"
        yield Check("GNU Radio", result, _other_python())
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
        remedy = "Install GNU Radio with gr-uhd; Debian's gnuradio package has it."
        yield Check("UHD", failure, remedy)
        return
    version = importlib.import_module("gnuradio.uhd").get_version_string()
    yield Check("UHD", f"{version}. No radio was searched for: uhd_find_devices does that")
    failure = _own_failure("from gnuradio.arraycal.radio import virtual_rack as v; v.load_module()")
    remedy = "Real radios do not need it. In a checkout, .venv/virtual-usrp.log has the cause."
    result = failure.rpartition("Error: ")[2] or "it loads"
    yield Check("virtual USRP", result, remedy if failure else "")

    missing = list(b210_lacks())
    is_plugged_in = any(_text(p).strip() == _B200_VENDOR for p in _USB_DEVICES.glob("*/idVendor"))
    for part, remedy in missing:
        yield Check("B210", f"it would not be found without {part}", remedy, is_plugged_in)
    if not missing:
        yield Check("B210", "UHD's tools, the udev rule and the images are there")


def _other_python() -> str:
    for python in filter(None, (grc.interpreter(), "/usr/bin/python3", shutil.which("python3"))):
        if not _failure(python, "from gnuradio import gr"):
            return (
                f"{python} has it: `{python} -m venv --system-site-packages ENV`, and install "
                "gr-arraycal in ENV."
            )
    return "Install GNU Radio 3.10; in a checkout on Debian, scripts/arraycal does that."


def _check_companion(fix: bool) -> Check:
    python = grc.interpreter()
    if python is None:
        return Check("GRC", "gnuradio-companion is not on PATH", "Install GNU Radio Companion.")
    if fix:
        grc.register()
    remedy = "Run `arraycal doctor --fix`, or start GRC with `arraycal grc`."
    folder = grc.folder_in_use()
    if folder is None:
        result = "these blocks are not on its block path, or are out of date there"
        return Check("GRC", result, remedy)
    if failure := _failure(python, f"{grc.imports(folder)}\narraycal.apply_calibration"):
        result = f"its interpreter, {python}, cannot import the blocks: {failure}"
        return Check("GRC", result, remedy)
    return Check("GRC", f"it finds the blocks in {folder}, and can run them")


def b210_lacks() -> Iterator[tuple[str, str]]:
    """What a B210 needs and lacks, with the remedy. No radio is searched for or opened."""
    if shutil.which("uhd_find_devices") is None:
        yield "UHD's tools", "Install the package uhd-host."
    rules = (path for folder in _UDEV_FOLDERS for path in Path(folder).glob("*.rules"))
    if not any(f'"{_B200_VENDOR}"' in _text(path) for path in rules):
        yield (
            "the udev rule that lets users open it",
            "Install uhd-host, or copy UHD's uhd-usrp.rules to /etc/udev/rules.d. Then run `sudo "
            "udevadm control --reload-rules`, and plug the radio in again.",
        )
    folder = _images_folder()
    if folder is None or not all((folder / name).exists() for name in _IMAGES):
        yield "its firmware and FPGA image", "Run `sudo uhd_images_downloader -t b2xx`."


def _images_folder() -> Path | None:
    named = os.environ.get("UHD_IMAGES_DIR", "").split(os.pathsep)
    if tool := shutil.which("uhd_config_info"):
        done = subprocess.run([tool, "--images-dir"], capture_output=True, text=True, check=False)
        named.append(done.stdout.rpartition("Images directory:")[2].strip())
    return next((Path(folder) for folder in named if folder and Path(folder).is_dir()), None)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
