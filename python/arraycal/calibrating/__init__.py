# SPDX-License-Identifier: GPL-3.0-or-later
"""One measurement to one calibration: screen its links, solve, and judge the result."""
