# SPDX-License-Identifier: GPL-3.0-or-later
"""The one exception that every refusal raises."""


class ArraycalError(Exception):
    """A request that cannot be met. The message names the cause and, if there is one, the fix."""
