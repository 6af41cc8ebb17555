# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibration of an antenna array against itself. This package needs no GNU Radio.

The names here are the public ones. The subpackages may change from one release to the next.
"""

from arraycal.calibrating.estimate import estimate
from arraycal.core.calibration import Calibration
from arraycal.core.findings import Finding
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.description.array import ArrayDescription, load_array
from arraycal.errors import ArraycalError
from arraycal.estimation.bounds import crlb
from arraycal.estimation.lines import measure_lines
from arraycal.files.calibration_file import load_calibration
from arraycal.planning.planner import plan
from arraycal.sounding.correlator import correlate
from arraycal.tracking.calibrator import Calibrator
from arraycal.version import __version__

__all__ = [
    "ArrayDescription",
    "ArraycalError",
    "Calibration",
    "Calibrator",
    "Finding",
    "Measurement",
    "Wiring",
    "__version__",
    "correlate",
    "crlb",
    "estimate",
    "load_array",
    "load_calibration",
    "measure_lines",
    "plan",
]
