# SPDX-License-Identifier: GPL-3.0-or-later
"""The schema of an array description. docs/file-formats.md gives the meaning of each key."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from arraycal.description.radio import RadioSection
from arraycal.sounding.settings import SoundingSection
from arraycal.text import schema
from arraycal.text.schema import (
    Amount,
    Complex,
    Decibels,
    Degrees,
    Flag,
    Hertz,
    Positive,
    Real,
    Seconds,
    Section,
    Share,
    Text,
    Whole,
    pydantic,
)

FORMAT_VERSION = 1
NAMED_WIRINGS = ("star", "chain", "combined", "all_pairs")

if TYPE_CHECKING:
    Spread = float
else:
    Spread = schema.real("dB", 0, 40)


class Response(Section):
    freq_hz: list[Hertz]
    h: list[Complex]


class LinkSection(Section):
    ends: tuple[Whole, Whole]
    h: Complex | None = None
    touchstone: Text | None = None
    ports: tuple[Positive, Positive] = (2, 1)
    response: Response | None = None
    line_variance: Share | None = None

    @classmethod
    def validate(cls, value: Any) -> "LinkSection":
        if isinstance(value, list | tuple) and len(value) in (2, 3):
            value = {"ends": value[:2], "h": value[2] if len(value) == 3 else None}
        if not isinstance(value, Mapping | cls):
            raise ValueError("a link is written [p, q], [p, q, h] or {ends: [p, q], ...}")
        link = super().validate(value)
        if sum(source is not None for source in (link.h, link.touchstone, link.response)) > 1:
            raise ValueError("give only one of h, touchstone and response")
        return link


class TrackingSection(Section):
    enabled: Flag = True
    tolerance_deg: Degrees = 5.0
    tolerance_db: Spread = 1.0
    timeout: Seconds | None = None


class VirtualUsrpSection(Section):
    queue_depth: Positive | None = None
    pps: Flag = True
    quarter_turns: Flag = False
    radio_offsets: tuple[Whole, ...] = ()
    lost_bursts: tuple[Whole, ...] = ()
    late_bursts: tuple[Whole, ...] = ()
    underflow_bursts: tuple[Whole, ...] = ()
    overflow_bursts: tuple[Whole, ...] = ()
    stalled_bursts: tuple[Whole, ...] = ()
    clipped_bursts: tuple[Whole, ...] = ()
    notice_delay: Seconds = 0.0


class SimulationSection(Section):
    gain_spread_db: Spread = 1.0
    phase_spread_deg: Degrees = 180.0
    line_loss_db: Decibels = 20.0
    line_spread_db: Spread = 1.0
    delay: Amount = 100.25
    skew: Amount = 0.0
    ripple_db: Spread = 0.0
    coupling_db: Decibels | None = None
    frequency_offset: Hertz = 0.0
    drift_deg_per_s: Real = 0.0
    weak_tx_db: dict[Whole, Decibels] = {}  # noqa: RUF012 (pydantic copies defaults)
    weak_rx_db: dict[Whole, Decibels] = {}  # noqa: RUF012
    broken_links: tuple[tuple[Whole, Whole], ...] = ()
    usrp: VirtualUsrpSection = VirtualUsrpSection()


class HostSection(Section):
    name: Text
    antennas: tuple[Whole, ...]
    address: Text | None = None


class NetworkSection(Section):
    hosts: tuple[HostSection, ...]
    estimator: Text = "127.0.0.1:5750"
    patience: Seconds = 0.5


class ArraySections(Section):
    antennas: Whole
    wiring: list[LinkSection]
    format_version: Positive = FORMAT_VERSION
    name: Text = ""
    reference: Whole = 0
    z: Whole = 5
    external: tuple[Whole, ...] = ()
    h: Complex | None = None
    line_variance: Share = 0.0
    reference_gains: tuple[Complex, Complex] | None = None
    gain_spread_db: Spread | None = None
    sounding: SoundingSection = SoundingSection()
    tracking: TrackingSection = TrackingSection()
    radio: RadioSection | None = None
    network: NetworkSection | None = None
    simulation: SimulationSection = SimulationSection()

    @pydantic.validator("wiring", pre=True)
    def _named(cls, value: Any) -> Any:
        """A named wiring has no list of links: the description builds it from the name."""
        if not isinstance(value, str):
            return value
        if schema.plain_key(value) not in NAMED_WIRINGS:
            raise ValueError(f"it must be a list of links, or one of {', '.join(NAMED_WIRINGS)}")
        return []
