# SPDX-License-Identifier: GPL-3.0-or-later
"""Speed and memory, each beside a baseline from the same run. Run them with scripts/benchmark."""
