# SPDX-License-Identifier: GPL-3.0-or-later
"""The `radio` section of an array description, and what is known of each USRP model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from arraycal.sounding.settings import RadioTraits
from arraycal.text import schema
from arraycal.text.schema import Decibels, Flag, Hertz, Rate, Section, Text, Whole, pydantic


@dataclass(frozen=True)
class UsrpModel:
    """From UHD's manual and source; none of it has been tried on hardware."""

    channels: int
    """For each motherboard."""
    rx_port: str
    gpio_bank: str
    timed_tuning: bool
    keeps_phase: bool
    queue_depth: int
    """Timed commands that it is safe to have outstanding."""
    crosstalk_db: float = 60.0
    """The isolation between the channels of a motherboard."""
    paced_depth: int = 16
    """The depth for which the default guard of switched access is set. Recordings depend on it."""
    free_clock_hz: float | None = None
    """If the master clock can have any rate: the fastest at which all channels work."""


MODELS = {
    "b210": UsrpModel(
        2,
        "RX2",
        "FP0",
        timed_tuning=False,
        keeps_phase=False,
        queue_depth=2,
        crosstalk_db=50.0,
        paced_depth=4,
        free_clock_hz=30.72e6,
    ),
    "x310": UsrpModel(2, "RX2", "FP0", timed_tuning=True, keeps_phase=True, queue_depth=64),
    "n310": UsrpModel(4, "RX2", "FP0", timed_tuning=False, keeps_phase=False, queue_depth=64),
    "x410": UsrpModel(4, "RX1", "GPIOA", timed_tuning=False, keeps_phase=False, queue_depth=64),
}

if TYPE_CHECKING:
    ModelName = str
    LoSharing = str
    TimeSync = str
    Word = int
    Depth = int
else:
    ModelName, LoSharing = schema.choice_among(MODELS), schema.choice("none", "external")
    TimeSync, Word = schema.choice("zero", "host", "gps"), schema.whole(0, 0xFFFFFFFF)
    Depth = schema.whole(2, 1000)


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
    model: ModelName
    devices: tuple[DeviceSection, ...]
    tx_gain_db: tuple[Decibels, ...] | None = None
    rx_gain_db: tuple[Decibels, ...] = (0.0,)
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

    @pydantic.validator("tx_gain_db", "rx_gain_db", pre=True)
    def _one_or_many(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    @property
    def facts(self) -> UsrpModel:
        return MODELS[self.model]

    @property
    def outstanding_commands(self) -> int:
        """The most switch moves that are ever queued in a radio."""
        return self.queue_depth or min(self.facts.queue_depth, self.facts.paced_depth)

    @property
    def receive_port(self) -> str:
        return self.rx_port or self.facts.rx_port


def traits_of(radio: RadioSection | None) -> RadioTraits:
    """Of the described radios. Without any, the samples are a simulation's or a file's."""
    if radio is None:
        return RadioTraits()
    return RadioTraits(
        is_live=True,
        needs_mirroring=True,
        hears_unwired_pairs=True,
        full_scale=1.0,
        most_backlog_s=1.0,
        latency_s=0.1,  # gr-uhd polls for a burst's acknowledgement this often
        switch_queue_depth=radio.queue_depth or radio.facts.paced_depth,
        repeats_reference_gains=False,
    )
