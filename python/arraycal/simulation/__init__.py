# SPDX-License-Identifier: GPL-3.0-or-later
"""The one channel model, behind `simulate`, `simulated_array` and the virtual USRP."""
