# SPDX-License-Identifier: GPL-3.0-or-later
"""The array description: one YAML file that the blocks and the command share."""
