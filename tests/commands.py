# SPDX-License-Identifier: GPL-3.0-or-later
"""The command, run in this process and in the present folder."""

import arraycal as ac
from arraycal.cli.main import main


def solved(*arguments, code=0):
    assert main(["solve", *map(str, arguments), "-o", "out.json"]) == code
    return ac.load_calibration("out.json")


def printed(capsys, *arguments, code=0):
    """What a command prints, which must end with that code."""
    capsys.readouterr()
    ended_with = main(list(map(str, arguments)))
    out, err = capsys.readouterr()
    assert ended_with == code, out + err
    return out


def refusal(capsys, *arguments):
    """The last line that a refused command prints."""
    assert main(list(map(str, arguments))) == 1
    return capsys.readouterr().err.splitlines()[-1]
