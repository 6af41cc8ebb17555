# SPDX-License-Identifier: GPL-3.0-or-later
"""From packets, covariances or samples of a source that nobody knows, to one value a receiver.

These do for a one-way array what the demultiplexer does for a sounding. What they give is the
measurement of a star whose hub is the source, which the one solver then takes.
"""
