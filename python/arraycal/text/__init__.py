# SPDX-License-Identifier: GPL-3.0-or-later
"""Reading and writing text: encodings, numbers with units, YAML, JSON, rows, Touchstone."""
