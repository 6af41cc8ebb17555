# SPDX-License-Identifier: GPL-3.0-or-later
"""From captured samples to measurements."""
