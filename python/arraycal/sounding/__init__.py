# SPDX-License-Identifier: GPL-3.0-or-later
"""From a wiring to the samples that sound it, and the correlator that undoes them."""
