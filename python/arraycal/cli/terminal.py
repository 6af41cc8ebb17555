# SPDX-License-Identifier: GPL-3.0-or-later
"""What the commands print. Results go to stdout, and all else to stderr."""

import contextlib
import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from arraycal.core.calibration import Calibration, main_gains
from arraycal.core.findings import Finding
from arraycal.core.summary import (
    advice_on,
    budget_rows,
    coefficient_rows,
    fit_in_words,
    why_unlocked,
)

SUCCESS, REFUSED, FAULT = 0, 1, 3
_MODES_IN_WORDS = {"rx": "Receiver", "tx": "Transmitter"}


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 1000
    return console


def _harmless(text: str) -> str:
    """Text from a file must not be able to drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)


def say(text: str) -> None:
    print(_harmless(text), flush=True)


def complain(text: str) -> None:
    with contextlib.suppress(OSError):  # there is nowhere left to say so
        print(_harmless(text), file=sys.stderr, flush=True)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in rows[0]:
        table.add_column(heading, justify="right", overflow="fold")
    for row in rows[1:]:
        table.add_row(*row)
    console = _console()
    with console.capture() as text:  # rich would end the program on a closed pipe
        console.print(table)
    print(text.get(), end="", flush=True)


def print_findings(findings: Iterable[Finding]) -> None:
    for finding in findings:
        say(f"{'FAULT' if finding.is_fault else 'note'} {finding.kind}: {finding.message}")


def print_calibration(calibration: Calibration, external: Collection[int] = ()) -> None:
    """An `external` antenna that has no coefficient, such as a probe, is left out."""
    shown = [m for m, is_valid in enumerate(calibration.valid) if is_valid or m not in external]
    kind = _MODES_IN_WORDS.get(calibration.mode, calibration.mode.capitalize())
    say(
        f"{kind} calibration: {calibration.valid.sum()} of {len(shown)} antennas valid. "
        "+- is one standard deviation."
    )
    if causes := why_unlocked(calibration):
        say(f"This result is not locked: {', '.join(causes)}.")
    bins = main_gains(calibration).value.shape[1]
    if bins > 1 and calibration.freq_hz is None:
        say(f"There are {bins} columns and no freq_hz to place them: see --json or the saved file.")
    else:
        if bins > 1:
            say(
                f"Shown at {calibration.centre_hz / 1e6:.9g} MHz, the centre of {bins} frequencies."
            )
        for name in calibration.gains:
            header, *rows = coefficient_rows(calibration, (name,))
            print_table([header, *(rows[m] for m in shown)])
    print_budget(calibration)
    say(fit_in_words(calibration))
    print_findings(calibration.findings)


def print_budget(calibration: Calibration) -> None:
    if rows := budget_rows(calibration):
        print_table(rows)
        say(advice_on(calibration))


def tally(measured: int, dropped: Counter[str], what: str = "sounding") -> str:
    what = what if measured == 1 else f"{what}s"
    text = f"{measured} {what} measured, {dropped.total()} dropped"
    causes = ", ".join(f"{count} {kind}" for kind, count in dropped.items())
    return f"{text} ({causes})." if causes else f"{text}."


@contextlib.contextmanager
def progress_bar(task: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share that is done. A log gets a line at each quarter."""
    console = _console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True) as bar:
            handle = bar.add_task(task, total=1)
            yield lambda share: bar.update(handle, completed=share)
        return
    shown = 0

    def log(share: float) -> None:
        nonlocal shown
        if int(4 * share) > shown:
            shown = int(4 * share)
            complain(f"{task}: {25 * shown}%")

    yield log
