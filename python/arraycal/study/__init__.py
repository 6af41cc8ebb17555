# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's numerical results, from this library's own estimators."""
