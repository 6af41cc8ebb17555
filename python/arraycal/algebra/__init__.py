# SPDX-License-Identifier: GPL-3.0-or-later
"""Weighted least squares for many problems that share one sparsity pattern."""
