# SPDX-License-Identifier: GPL-3.0-or-later
"""What a B210 needs beyond libuhd. Files are looked at: no radio is searched for or opened."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

_B200_VENDOR = "2500"
_USB_DEVICES = Path("/sys/bus/usb/devices")
_UDEV_FOLDERS = ("/etc/udev/rules.d", "/usr/lib/udev/rules.d", "/lib/udev/rules.d")
_IMAGES = ("usrp_b200_fw.hex", "usrp_b210_fpga.bin")


def is_plugged_in() -> bool:
    return any(_text(path).strip() == _B200_VENDOR for path in _USB_DEVICES.glob("*/idVendor"))


def missing_parts() -> Iterator[tuple[str, str]]:
    """Each thing that is missing, with its remedy."""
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
