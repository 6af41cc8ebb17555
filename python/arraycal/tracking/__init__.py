# SPDX-License-Identifier: GPL-3.0-or-later
"""From a succession of measurements to the coefficients in force, and their status."""
