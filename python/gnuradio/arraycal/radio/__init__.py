# SPDX-License-Identifier: GPL-3.0-or-later
"""Driving USRPs through gr-uhd. Only `virtual_rack` is public."""
