# SPDX-License-Identifier: GPL-3.0-or-later
"""The hardware that each virtual USRP stands for. The keys are those of lib/virtual_usrp/config.h.

tick_rate       the default master clock
tick_multiple   the grid of clock ticks on which a burst can start
restart_s       the gap after an overflow
queue_depth     the timed writes that do not block
transmit_buffer the samples that a channel holds
socket_bytes    UHD's default `recv_buff_size`; if not given, that of gigabit Ethernet
daughterboard   the name of its front ends
lo_step_hz      the grid of the synthesisers
"""

from typing import Any

_B2XX = {
    "channels_per_lo": 2,
    "restart_s": 0.01,
    "queue_depth": 2,
    "transmit_buffer": 4096,
    "lo_step_hz": 2.384,
    "is_rfnoc": False,
}
_UBX = {"daughterboard": "UBX", "lo_step_hz": 50e6 / 4095}
_N2X0 = _UBX | {"tick_rate": 100e6, "queue_depth": 16, "socket_bytes": 50e6, "is_rfnoc": False}
_X3X0 = _UBX | {"tick_rate": 200e6}
_N3X0 = {"tick_rate": 125e6, "channels_per_lo": 2, "transmit_buffer": 65536}
_X4X0 = {"tick_multiple": 4, "transmit_buffer": 65536, "tx_port": "TX/RX0", "gpio_bank": "GPIOA"}

HARDWARE: dict[str, dict[str, Any]] = {
    "b200": _B2XX,
    "b210": _B2XX,
    "e320": {"channels_per_lo": 2, "lo_step_hz": 2.384},
    "n200": _N2X0,
    "n210": _N2X0,
    "n300": _N3X0,
    "n310": _N3X0,
    "n320": {"tick_rate": 250e6},
    "n321": {"tick_rate": 250e6},
    "x300": _X3X0,
    "x310": _X3X0,
    "x410": _X4X0 | {"tick_rate": 245.76e6},
    "x440": _X4X0 | {"tick_rate": 400e6},
}
