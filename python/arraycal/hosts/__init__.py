# SPDX-License-Identifier: GPL-3.0-or-later
"""An array that spans several computers."""
