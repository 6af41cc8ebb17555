# SPDX-License-Identifier: GPL-3.0-or-later
"""One block a file. Import them from `gnuradio.arraycal`."""
