# SPDX-License-Identifier: GPL-3.0-or-later
"""Matplotlib figures without a display, and the drawing of a wiring."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from arraycal.figures.layout import PALETTE, is_labelled
from arraycal.text import file_io


class NotebookFigure(Figure):
    """Jupyter shows a plain Figure only after pyplot has been set up. This one shows itself."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


def new_figure(width_in: float, height_in: float) -> Figure:
    return NotebookFigure(figsize=(width_in, height_in), layout="constrained")


def rendered(figure: Figure, kind: str) -> bytes:
    """The same figure always gives the same bytes."""
    stream = io.BytesIO()
    undated = {"Date": None} if kind == "svg" else {}
    with rc_context({"svg.hashsalt": "arraycal"}):
        figure.savefig(stream, format=kind, dpi=110, metadata=undated)
    return stream.getvalue()


def save_figure(figure: Figure, path: file_io.PathLike) -> None:
    file_io.write_bytes(path, rendered(figure, file_io.as_path(path).suffix[1:]))


def draw_wiring(
    axes: Any,
    places: np.ndarray,
    ends: np.ndarray,
    reference: int,
    link_colours: Sequence[str] | str = "#777777",
    antenna_colours: Sequence[str] | str = PALETTE[0],
) -> None:
    """Links are arcs, so that those between antennas in a row do not hide each other."""
    M = len(places)
    start, stop = places[ends[:, 0], None], places[ends[:, 1], None]
    t = np.linspace(0, 1, 12)[:, None]
    bow = (stop - start)[..., ::-1] * [-1, 1] * 0.35 * t * (1 - t)
    width = 1.6 if len(ends) < 100 else 0.6
    arcs = start + t * (stop - start) + bow
    axes.add_collection(LineCollection(arcs, colors=link_colours, lw=width))
    size = 260 if M <= 32 else max(2500 / M, 4)
    looped_back = ends[ends[:, 0] == ends[:, 1], 0]
    x, y = places.T
    axes.scatter(x[looped_back], y[looped_back], s=2.6 * size, c="none", edgecolors="#777")
    axes.scatter(x, y, s=size, c=antenna_colours, zorder=2)
    frame = {"c": "none", "marker": "s", "edgecolors": "black", "zorder": 3}
    axes.scatter(x[reference], y[reference], s=1.5 * size + 40, **frame)
    inside = {"color": "white", "va": "center"}
    above = {"xytext": (0, 5), "textcoords": "offset points"}
    for m in np.flatnonzero(is_labelled(M) | (np.arange(M) == reference)):
        style = inside if M <= 32 else above
        axes.annotate(str(m), places[m], ha="center", fontsize=8, zorder=4, **style)
    axes.margins(0.08)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
