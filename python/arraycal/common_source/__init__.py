# SPDX-License-Identifier: GPL-3.0-or-later
"""The front ends of one-way arrays: from packets, covariances or samples of an unknown source.

Each ends in a look: an `Observation` with one row for each antenna.
"""
