# SPDX-License-Identifier: GPL-3.0-or-later
"""From a wiring to the samples that sound it, and from captured samples to a measurement."""
