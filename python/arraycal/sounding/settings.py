# SPDX-License-Identifier: GPL-3.0-or-later
"""What decides a sounding beside the wiring: the `sounding` section, and what the radios need."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from arraycal.text import schema
from arraycal.text.schema import Flag, Positive, Rate, Seconds, Section, Share, Whole

ACCESS_KINDS = ("sequential", "parallel", "switched", "coded")

if TYPE_CHECKING:
    Access = str
else:
    Access = schema.choice(ACCESS_KINDS)


class SoundingSection(Section):
    sample_rate: Rate = 1e6
    frequency: Rate | None = None
    access: Access = "sequential"
    length: Positive = 1024
    bandwidth: Share = 0.875
    amplitude: Share = 0.4
    prefix: Positive = 32
    guard: Positive | None = None
    max_delay: Whole = 512
    lead_in: Seconds = 1e-3
    period: Seconds | None = None
    triggered: Flag = False
    mirrored: Flag | None = None
    survey: Flag | None = None
    bins: Positive = 1


@dataclass(frozen=True)
class RadioTraits:
    """The ways in which radios differ from a simulation or a file, whose traits are the defaults.

    Attributes:
        is_live: samples come in real time, so soundings are spaced out and their absence is a
            fault.
        needs_mirroring: transmitters and receivers may be tuned a few hertz apart.
        hears_unwired_pairs: cables can be on the wrong port, so other pairs are worth measuring.
        full_scale: the amplitude at which samples clip, if it is known.
        most_backlog_s: how much unsolved work may wait before the oldest is skipped as stale.
        latency_s: from a sounding until its coefficients are in use, where that is not measured.
        most_queued_s: how long before it is on the air payload may be corrected.
        switch_queue_depth: the timed switch moves that may be outstanding; 0 if there is no limit.
        repeats_reference_gains: alpha * beta of the reference is the same in every sounding.
        is_half_duplex: a channel cannot listen while it sends, so each slot is a burst of its own.
    """

    is_live: bool = False
    needs_mirroring: bool = False
    hears_unwired_pairs: bool = False
    full_scale: float | None = None
    most_backlog_s: float = 5.0
    latency_s: float = 0.0
    most_queued_s: float = 0.08
    switch_queue_depth: int = 0
    repeats_reference_gains: bool = True
    is_half_duplex: bool = False
