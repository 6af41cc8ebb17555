# SPDX-License-Identifier: GPL-3.0-or-later
"""From a wiring and a measurement to coefficients, error bars and bounds."""
