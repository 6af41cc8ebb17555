# SPDX-License-Identifier: GPL-3.0-or-later
"""Single cases of a parametrised test, with the markers that pyproject.toml describes."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def real_time(*values):
    return pytest.param(*values, marks=pytest.mark.real_time)
