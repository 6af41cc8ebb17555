# SPDX-License-Identifier: GPL-3.0-or-later
"""Measuring a rack of which little is known, and writing the description that suits it."""
