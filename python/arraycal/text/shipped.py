# SPDX-License-Identifier: GPL-3.0-or-later
"""The examples and GRC block files that come with the package."""

from pathlib import Path

from arraycal.errors import ArraycalError

EXAMPLE_PREFIX = "example:"


def shipped_folder(name: str) -> Path:
    """`examples` or `grc`: inside the installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "share" / name
    return installed if installed.is_dir() else package.parents[1] / name


def example_path(name: str, suffix: str) -> Path:
    """The file that `example:NAME` stands for."""
    known = {path.stem: path for path in sorted(shipped_folder("examples").glob(f"*{suffix}"))}
    stem = name.removeprefix(EXAMPLE_PREFIX).removesuffix(suffix)
    if stem not in known:
        raise ArraycalError(f"there is no example {stem!r}; there are {', '.join(known)}")
    return known[stem]
