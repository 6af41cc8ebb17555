# SPDX-License-Identifier: GPL-3.0-or-later
"""Why a sounding was dropped or none was found, in words."""

import numpy as np

from arraycal.core import checks
from arraycal.core.findings import Finding

_TRANSMIT = {
    "late_burst": "The burst reached the radio late, and was not sent or only in part.",
    "underflow": "The transmitter ran out of samples during the burst (underflow).",
}
_BUSY_HOST = " If this is frequent, lower the sample rate or the load on this computer."


def transmit_fault(kind: str) -> Finding:
    return Finding.of(kind, (), _TRANSMIT[kind] + _BUSY_HOST)


def overflow() -> Finding:
    message = "The receiver lost samples during the sounding (overflow)."
    return Finding.of("overflow", (), message + _BUSY_HOST)


def missing() -> Finding:
    return Finding.of("missing_sounding", (), "No sounding arrived when one was due.")


def wrong_port(antennas: np.ndarray) -> Finding:
    message = (
        f"For {checks.named('antenna', antennas)}, the UHD source receives on the TX/RX port. A "
        "transmitter holds that for the whole burst, so only leakage is heard. Set the source's "
        "antenna to the receive-only port, and cable that through a circulator or splitter."
    )
    return Finding.of("wrong_port", antennas, message)


def not_finite(antennas: np.ndarray) -> Finding:
    message = f"The samples of {checks.named('antenna', antennas)} are NaN or infinite."
    return Finding.of("not_finite", antennas, message + " Check the blocks before this one.")


def all_zero(samples: int) -> Finding:
    message = (
        f"No sounding in {samples:,} samples: they are all zero. Check that the receivers are "
        "connected to this block and running."
    )
    return Finding.of("no_signal", (), message)


def not_found(samples: int, max_delay: int | None) -> Finding:
    """`max_delay` is given if only delays up to it were searched."""
    message = (
        f"No sounding in {samples:,} samples, only noise or other signals. Check the lines, the "
        "transmit gain, that both ends use this array description, and that no receiver is on "
        "the TX/RX port, where it hears only leakage during a burst"
    )
    if max_delay is not None:
        message += f". A loop delay above `sounding.max_delay`, {max_delay}, has this effect too"
    return Finding.of("no_signal", (), message + ".")


def misaligned(rx: np.ndarray, tx: np.ndarray, spread: float, prefix: int) -> Finding:
    message = (
        f"The delays of the links differ by {spread:.0f} samples ({_names(rx, tx)} against the "
        f"rest), more than `sounding.prefix`, {prefix}. Check that the radios share PPS and "
        "device time, or raise the prefix."
    )
    return Finding.of("misaligned", np.union1d(rx, tx), message)


def disturbed(rx: np.ndarray, tx: np.ndarray) -> Finding:
    message = (
        f"The signal of {_names(rx, tx)} changed during the sounding. The cause may be lost "
        "samples, a switch that moved, interference, or radios on different frequency references."
    )
    return Finding.of("disturbed", np.union1d(rx, tx), message)


def _names(rx: np.ndarray, tx: np.ndarray) -> str:
    return checks.listed(dict.fromkeys(f"y[{p},{q}]" for p, q in zip(rx, tx, strict=True)), 4)
