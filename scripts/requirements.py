# SPDX-License-Identifier: GPL-3.0-or-later
"""Prints what pip is to install for the flavour given: user or dev."""

import sys
from pathlib import Path

import numpy

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
optional = project["optional-dependencies"]
extras = [*optional["hdf5"], *optional.get(sys.argv[1], [])]
# GNU Radio stops importing if pip replaces the numpy that it was built on.
print(
    f"numpy=={numpy.__version__}",
    *project["dependencies"],
    *extras,
    sep="\n",
)
