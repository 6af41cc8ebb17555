# SPDX-License-Identifier: GPL-3.0-or-later
"""What cannot be asked of a USRP. From UHD's manual and source; none of it was tried on hardware.

Ports, channels, GPIO banks, rates and gain ranges are asked of the device when it is opened.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class UsrpModel:
    """The defaults are the cautious ones that an unknown model gets.

    Attributes:
        channels, rx_port: of a motherboard, for when there is no device to ask, as with a
            recording. Without `channels`, each device counts as one board.
        timed_tuning: whether LOs can be tuned at a stated time.
        keeps_phase: whether they then come back with the same phase.
        queue_depth: the timed commands that it is safe to have outstanding.
        paced_depth: the depth for which the default guard of switched access is set. Recordings
            depend on it.
        crosstalk_db: the isolation between the channels of a motherboard.
        free_clock_hz: if the master clock can have any rate, the fastest at which all channels
            work.
        is_usb: each is a UHD device of its own, whose transmitters share one pipe.
        needs_pps: even alone, since it has several clocks to set.
        routes_gpio: its pins must be given to the radio by a call that gr-uhd lacks.
        takes_external_lo: through its device arguments.
        most_input_dbm: beyond which a receiver may be damaged.
        has_daughterboards: any of several, on which `keeps_phase` depends.
        claim_s: how long after a process has ended a device may still count as taken by it.
    """

    channels: int | None = None
    rx_port: str | None = None
    timed_tuning: bool = False
    keeps_phase: bool = False
    queue_depth: int = 2
    paced_depth: int = 2
    crosstalk_db: float = 50.0
    free_clock_hz: float | None = None
    is_usb: bool = False
    needs_pps: bool = False
    routes_gpio: bool = False
    takes_external_lo: bool = False
    most_input_dbm: float = -15.0
    has_daughterboards: bool = False
    claim_s: float = 0.0


UNKNOWN = UsrpModel()
_B210 = UsrpModel(2, "RX2", paced_depth=4, free_clock_hz=30.72e6, is_usb=True)
_RFNOC = UsrpModel(2, "RX2", queue_depth=64, paced_depth=16, crosstalk_db=60.0, claim_s=5.0)
_X310 = replace(_RFNOC, timed_tuning=True, keeps_phase=True, has_daughterboards=True, claim_s=2.0)
_X410 = replace(_RFNOC, channels=4, rx_port="RX1", routes_gpio=True, most_input_dbm=0.0)

MODELS = {
    "b200": replace(_B210, channels=1, free_clock_hz=61.44e6),
    "b210": _B210,
    "e320": replace(_RFNOC, crosstalk_db=50.0, free_clock_hz=30.72e6),
    "n200": UsrpModel(1, "RX2", timed_tuning=True),
    "n210": UsrpModel(1, "RX2", timed_tuning=True),
    "n300": _RFNOC,
    "n310": replace(_RFNOC, channels=4, takes_external_lo=True),
    "n320": replace(_RFNOC, timed_tuning=True),
    "n321": replace(_RFNOC, timed_tuning=True),
    "x300": _X310,
    "x310": _X310,
    "x410": _X410,
    "x440": replace(_X410, channels=8, needs_pps=True, most_input_dbm=UNKNOWN.most_input_dbm),
}
