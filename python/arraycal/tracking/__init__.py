# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibration over time: which soundings to believe, their average, and the status."""
