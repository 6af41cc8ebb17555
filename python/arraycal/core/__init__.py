# SPDX-License-Identifier: GPL-3.0-or-later
"""The values that pass between all other parts: wirings, measurements, calibrations."""
