# SPDX-License-Identifier: GPL-3.0-or-later
"""The window of calibration_monitor. None of it is public."""
