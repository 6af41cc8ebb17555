# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibrations in other programs' formats."""

from typing import Any

import numpy as np

from arraycal.core.calibration import Calibration
from arraycal.errors import ArraycalError
from arraycal.files import access
from arraycal.files.delimited import write_table

_MUTING_GAIN = 1e30


def export(calibration: Calibration, path: access.PathLike) -> None:
    """Writes the format that the suffix names: .csv, .npz, .mat, or .cfg for gr-doa."""
    path = access.as_path(path)
    writers = {".csv": _csv, ".npz": _npz, ".mat": _mat, ".cfg": _gr_doa}
    if path.suffix.lower() not in writers:
        raise ArraycalError(f"{path}: the name must end in .csv, .npz, .mat, or .cfg for gr-doa")
    writers[path.suffix.lower()](calibration, path)


def _arrays(calibration: Calibration) -> dict[str, Any]:
    names = [name + part for name in calibration.gains for part in ("", "_std")]
    arrays = {
        name: getattr(calibration, name) for name in [*names, "valid", "reference", "freq_hz"]
    }
    return {name: value for name, value in arrays.items() if value is not None}


def _npz(calibration: Calibration, path: access.PathLike) -> None:
    with access.replacing(path) as file:
        np.savez(file, **_arrays(calibration))


def _mat(calibration: Calibration, path: access.PathLike) -> None:
    from scipy.io import savemat

    with access.replacing(path) as file:
        savemat(file, _arrays(calibration), oned_as="column")


def _csv(calibration: Calibration, path: access.PathLike) -> None:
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
    cells = (column.ravel().tolist() for column in np.broadcast_arrays(*columns.values()))
    write_table(path, list(columns), zip(*cells, strict=True))


def _gr_doa(calibration: Calibration, path: access.PathLike) -> None:
    """Its Antenna Correction block divides each stream by a gain and a phase in radians."""
    if calibration.mode != "full":
        raise ArraycalError(
            "gr-doa corrects the receivers, which needs beta from a full calibration"
        )
    beta = np.where(calibration.valid, calibration.at(None, "beta").value[:, 0], _MUTING_GAIN)
    access.write_text(path, "".join(f"{abs(b):.9g} {np.angle(b):.9g}\n" for b in beta))
