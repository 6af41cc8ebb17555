# SPDX-License-Identifier: GPL-3.0-or-later
"""The one place that states the version: CMake and the wheel read it from here."""

__version__ = "0.1.0"
