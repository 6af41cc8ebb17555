# SPDX-License-Identifier: GPL-3.0-or-later
"""The `radio` section of an array description."""

from typing import TYPE_CHECKING, Any

from arraycal.description.usrp_models import MODELS, UNKNOWN, UsrpModel
from arraycal.sounding.settings import RadioTraits
from arraycal.text import schema
from arraycal.text.schema import Flag, Gains, Hertz, Rate, Seconds, Section, Text, Whole, pydantic

if TYPE_CHECKING:
    Duplex = str
    LoSharing = str
    TimeSync = str
    Word = int
    Depth = int
else:
    Duplex, LoSharing = schema.choice(["full", "half"]), schema.choice(["none", "external"])
    TimeSync = schema.choice(["zero", "host", "gps"])
    Word = schema.whole(0, 0xFFFFFFFF)
    Depth = schema.whole(2, 1000)

_LEAST_LATENCY_S, _MOST_LATENCY_S = 0.002, 1.0


class DeviceSection(Section):
    """What UHD opens as one device. Its channels serve the next antennas, in order."""

    args: Text
    channels: tuple[Whole, ...] | None = None
    rx_channels: tuple[Whole, ...] | None = None
    subdev: Text = ""


class SwitchSection(Section):
    """The RF switch of one antenna: `select` maps each peer to the value of the `mask` pins."""

    antenna: Whole
    mask: Word
    select: dict[Whole, Word]
    device: Whole = 0
    mboard: Whole = 0


class RadioSection(Section):
    model: Text
    devices: tuple[DeviceSection, ...]
    tx_gain_db: Gains | None = None
    rx_gain_db: Gains = (0.0,)
    tx_port: Text = "TX/RX"
    rx_port: Text | None = None
    clock_source: Text = "internal"
    time_source: Text = "internal"
    time_sync: TimeSync = "zero"
    master_clock_rate: Rate | None = None
    lo_offset: Hertz = 0.0
    lo_sharing: LoSharing = "none"
    keeps_phase: Flag | None = None
    gpio_bank: Text | None = None
    queue_depth: Depth | None = None
    switches: tuple[SwitchSection, ...] = ()
    duplex: Duplex = "full"
    latency: Seconds = RadioTraits.most_queued_s

    @pydantic.validator("model")
    def _plain_name(cls, value: Any) -> str:
        if not (name := schema.plain_key(value)).replace("_", "").isalnum():
            raise ValueError(f"it must be the name of a USRP, such as {', '.join(MODELS)}")
        return name

    @pydantic.validator("latency")
    def _within_reach(cls, value: float) -> float:
        if not _LEAST_LATENCY_S <= value <= _MOST_LATENCY_S:
            raise ValueError(
                f"it must be from {1e3 * _LEAST_LATENCY_S:g} ms to {_MOST_LATENCY_S:g} s"
            )
        return value

    @property
    def facts(self) -> UsrpModel:
        return MODELS.get(self.model, UNKNOWN)

    @property
    def outstanding_commands(self) -> int:
        """The most switch moves that are ever queued in a radio."""
        return self.queue_depth or min(self.facts.queue_depth, self.facts.paced_depth)

    @property
    def receive_port(self) -> str | None:
        """The port on which the radios receive, or None if only the device can tell."""
        return self.rx_port or (self.tx_port if self.duplex == "half" else self.facts.rx_port)


def traits_of(radio: RadioSection | None) -> RadioTraits:
    """The traits of the described radios. Without any, the samples are simulated or from a file."""
    if radio is None:
        return RadioTraits()
    return RadioTraits(
        is_live=True,
        needs_mirroring=True,
        hears_unwired_pairs=True,
        full_scale=1.0,
        most_backlog_s=1.0,
        latency_s=0.1,  # gr-uhd polls for a burst's acknowledgement this often
        most_queued_s=radio.latency,
        switch_queue_depth=radio.queue_depth or radio.facts.paced_depth,
        repeats_reference_gains=False,
        is_half_duplex=radio.duplex == "half",
    )
