# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding faults in a measurement, and naming the part to check."""
