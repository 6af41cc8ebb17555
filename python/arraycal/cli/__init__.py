# SPDX-License-Identifier: GPL-3.0-or-later
"""The `arraycal` command. Nothing else imports it."""
