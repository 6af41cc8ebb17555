# SPDX-License-Identifier: GPL-3.0-or-later
"""The formats of the files that users keep. `formats.py` lists them."""
