# SPDX-License-Identifier: GPL-3.0-or-later
"""The live view of a calibration."""

from typing import Any

from gnuradio.arraycal.monitor.readings import Readings
from gnuradio.arraycal.monitor.window import MonitorWindow
from gnuradio.arraycal.support.base import Block, guarded
from PyQt5 import QtCore, QtWidgets

from arraycal.core.wiring import Wiring
from arraycal.description.array import ArrayLike, load_array
from arraycal.errors import ArraycalError
from arraycal.support import checks, limits

_REDRAW_MS = 250


class calibration_monitor(Block):
    """Shows `coefficients` and `status` in the Qt `widget`.

    The flowgraph's threads only leave the newest message of each kind. Qt's thread draws them
    four times a second, however fast they come.

    Args:
        array: an array description, or anything that `load_array` takes. Behind a
            `receiver_calibrator`, the number of its inputs.

    Raises:
        ArraycalError: if there is no Qt application.
    """

    def __init__(self, array: ArrayLike | int) -> None:
        if isinstance(array, int):
            receivers = checks.whole("the number of receivers", array, 2, limits.RECEIVERS)
            array = Wiring.star(receivers + 1, external=[receivers])
        array = load_array(array)
        if QtWidgets.QApplication.instance() is None:
            raise ArraycalError(
                "the monitor needs a Qt application: in GRC, choose QT GUI in Options"
            )
        super().__init__(0, 0)
        self._readings = Readings(array)
        self.widget = MonitorWindow(array)
        self._behind = False
        self._timer = QtCore.QTimer(self.widget)
        self._timer.timeout.connect(self.redraw)
        self._timer.start(_REDRAW_MS)
        self.listen("coefficients", self._on_coefficients)
        self.listen("status", self._on_status)

    @guarded()
    def _on_coefficients(self, message: Any) -> None:
        self._readings.leave_coefficients(message)

    @guarded()
    def _on_status(self, message: Any) -> None:
        self._readings.leave_status(message)

    @guarded()
    def redraw(self) -> None:
        self._behind |= self._readings.has_news
        if self._behind:
            self._readings.take()
            self._behind = False
            try:
                self.widget.show_readings(self._readings)
            except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
                raise ArraycalError(f"a message cannot be shown: {error!r}") from None
