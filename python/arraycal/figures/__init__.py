# SPDX-License-Identifier: GPL-3.0-or-later
"""Figures and pages for people to read."""
