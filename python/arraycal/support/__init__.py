# SPDX-License-Identifier: GPL-3.0-or-later
"""What every layer uses: checks of arguments, limits on size, caching, optional libraries."""
