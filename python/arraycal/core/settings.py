# SPDX-License-Identifier: GPL-3.0-or-later
"""The radio settings that a calibration holds for."""

import math
from dataclasses import dataclass, fields


@dataclass(frozen=True)
class RadioSettings:
    """None stands for a setting that is not known."""

    frequency_hz: float | None = None
    sample_rate: float | None = None
    tx_gain_db: tuple[float, ...] | None = None
    """Empty for the lowest that the device has."""
    rx_gain_db: tuple[float, ...] | None = None
    tx_port: str | None = None
    rx_port: str | None = None
    model: str | None = None
    device: str | None = None
    keeps_phase: bool | None = None
    """Whether the radios come back with the same phases after a restart."""

    def in_words(self) -> dict[str, str]:
        """The settings that are known."""
        return {name: _shown(value) for name, value in vars(self).items() if value is not None}

    def stale_reasons(self, now: "RadioSettings") -> list[str]:
        """Why a calibration made under these settings is wrong in a new run under `now`."""
        reasons = [
            f"{field.name} was {_shown(old)} and is now {_shown(new)}"
            for field in fields(self)
            if (old := getattr(self, field.name)) is not None
            and (new := getattr(now, field.name)) is not None
            and not (math.isclose(old, new) if isinstance(old, float) else old == new)
        ]
        if self.keeps_phase is False:
            reasons.append(f"these radios ({self.model}) take new phases at every restart")
        return reasons


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_shown, value)) or "the lowest"
    return f"{value:.12g}" if isinstance(value, float) else str(value)
