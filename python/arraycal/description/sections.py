# SPDX-License-Identifier: GPL-3.0-or-later
"""The schema of an array description. docs/description.md gives the meaning of each key."""

from collections.abc import Mapping
from typing import Any

from arraycal.description.radio import RadioSection
from arraycal.description.simulation import SimulationSection
from arraycal.sounding.settings import SoundingSection
from arraycal.text import schema
from arraycal.text.schema import (
    Complex,
    Decibels,
    Degrees,
    Flag,
    Hertz,
    Positive,
    Seconds,
    Section,
    Share,
    Spread,
    Text,
    Whole,
    pydantic,
)

FORMAT_VERSION = 1
NAMED_WIRINGS = ("star", "chain", "combined", "all_pairs")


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
    level_db: Decibels | None = None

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
    floor_deg: Degrees | None = None
    floor_db: Spread | None = None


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
    boards: tuple[tuple[Whole, ...], ...] | None = None
    crosstalk_db: Decibels | None = None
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
