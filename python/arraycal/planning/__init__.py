# SPDX-License-Identifier: GPL-3.0-or-later
"""Choosing which antennas to cable together."""
