# SPDX-License-Identifier: GPL-3.0-or-later
"""Exits with a message if this interpreter's GNU Radio is too old."""

import runpy
import sys
from pathlib import Path

from gnuradio import gr

version = runpy.run_path(str(Path(__file__).parents[1] / "python/arraycal/version.py"))
sys.exit(version["gnuradio_refusal"](gr.version()) or None)
