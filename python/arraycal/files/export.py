# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibrations in other programs' formats."""

import io
from typing import Any

import numpy as np

from arraycal.core.calibration import Calibration
from arraycal.errors import ArraycalError
from arraycal.text import file_io
from arraycal.text.delimited import write_table

_MUTING_GAIN = 1e30


def _arrays(calibration: Calibration) -> dict[str, Any]:
    names = [name + part for name in calibration.gains for part in ("", "_std")]
    arrays = {
        name: getattr(calibration, name) for name in [*names, "valid", "reference", "freq_hz"]
    }
    arrays |= {f"{name}_delay_s": delays[0] for name, delays in calibration.delays.items()}
    return {name: value for name, value in arrays.items() if value is not None}


def write_npz(calibration: Calibration, path: file_io.PathLike) -> None:
    # In memory first: after a failed write, NumPy leaves its archive open on a closed file.
    content = io.BytesIO()
    np.savez(content, **_arrays(calibration))
    file_io.write_bytes(path, content.getvalue())


def write_mat(calibration: Calibration, path: file_io.PathLike) -> None:
    from scipy.io import savemat

    content = io.BytesIO()  # SciPy seeks, which a pipe cannot
    savemat(content, _arrays(calibration), oned_as="column")
    file_io.write_bytes(path, content.getvalue())


def write_csv(calibration: Calibration, path: file_io.PathLike) -> None:
    columns = {
        "antenna": np.arange(calibration.antennas)[:, None],
        "valid": calibration.valid[:, None] * 1,
    }
    if calibration.freq_hz is not None:
        columns["freq_hz"] = calibration.freq_hz
    for name, gains in calibration.gains.items():
        columns |= {
            f"{name}_re": gains.value.real,
            f"{name}_im": gains.value.imag,
            f"{name}_db": 20 * np.log10(abs(gains.value)),
            f"{name}_deg": np.angle(gains.value, deg=True),
            f"{name}_std": np.where(np.isfinite(gains.std), gains.std, np.array(None)),
        }
    for name, (delay_s, _) in calibration.delays.items():
        columns[f"{name}_delay_s"] = delay_s[:, None]
        columns["sample_rate"] = np.array(calibration.settings.sample_rate)
    cells = (column.ravel().tolist() for column in np.broadcast_arrays(*columns.values()))
    write_table(path, list(columns), zip(*cells, strict=True))


def write_gr_doa(calibration: Calibration, path: file_io.PathLike) -> None:
    """Its Antenna Correction block divides each stream by a gain and a phase in radians."""
    if calibration.beta is None:
        raise ArraycalError(
            "gr-doa corrects the receivers, which needs beta from a full or rx calibration"
        )
    beta = np.where(calibration.valid, calibration.at(None, "beta").value[:, 0], _MUTING_GAIN)
    file_io.write_text(path, "".join(f"{abs(b):.9g} {np.angle(b):.9g}\n" for b in beta))
