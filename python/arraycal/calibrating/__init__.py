# SPDX-License-Identifier: GPL-3.0-or-later
"""The public estimates, and the one path that they take from an observation to a calibration."""
