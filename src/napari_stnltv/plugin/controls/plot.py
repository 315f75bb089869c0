"""A line plot in napari's colours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from numpy.typing import ArrayLike

from napari_stnltv.plugin.controls.listening import Listener
from napari_stnltv.presentation.bands import quantity
from napari_stnltv.presentation.colors import GREY, NAMED
from napari_stnltv.scene import Scene

Line = tuple[str, ArrayLike, ArrayLike]

# The hues of the layers, in shades that show on both themes' backgrounds.
_COLORS = ("#4a7df0", "#35a845", "#d95fc4", "#bfa616", "#1fb2bd", "#e0524d", "#e8892b", "#9b7fe0")
_SHADES = dict(zip(NAMED.values(), _COLORS, strict=True)) | {GREY: "#909090"}
BEFORE_AFTER = (GREY, NAMED["green"])
_STYLES = ("-", "--", ":")
_FONT_SIZE = 8


class Plot(FigureCanvasQTAgg):
    """Shows `hint` while it has no lines. `log` names the logarithmic axes."""

    def __init__(self, viewer: Any, height: int, hint: str = "", log: str = "") -> None:
        super().__init__(Figure(figsize=(3, height / 100), layout="constrained"))
        self.setMinimumSize(120, height)
        self._viewer, self._hint, self._log = viewer, hint, log
        self.lines: Sequence[Line] = ()
        self.difference: Line | None = None
        self._labels = ("", "")
        self._colors: Sequence[str] = _COLORS
        listener = Listener(self)
        listener.listen(viewer.events.theme, self._redraw)
        listener.resumed.connect(self._redraw)
        self._redraw()

    def plot(
        self,
        lines: Sequence[Line],
        x_label: str,
        y_label: str,
        colors: Sequence[str] = (),
        difference: Line | None = None,
    ) -> None:
        """`colors` are those of the lines' layers, if they have any.

        A `difference` is far smaller than the lines, so it gets a scale of its own under them.
        """
        self.lines, self._labels, self.difference = lines, (x_label, y_label), difference
        self._colors = [_SHADES.get(color, color) for color in colors] or _COLORS
        self._redraw()

    def clear(self, hint: str) -> None:
        self._hint = hint
        self.plot([], "", "")

    def wheelEvent(self, event: Any) -> None:
        event.ignore()  # Let the panel scroll.

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        if self._stale:
            self._redraw()
        elif self._undrawn:
            self.draw_idle()

    def draw_idle(self) -> None:
        """Matplotlib would also draw a plot that is folded away or behind a tab."""
        self._undrawn = not self.isVisible()
        if not self._undrawn:
            super().draw_idle()

    def _redraw(self) -> None:
        from napari.utils.theme import get_theme

        self._stale = self.isHidden() and bool(self.lines)
        if self._stale:
            return

        theme = get_theme(self._viewer.theme)
        ink, paper = theme.text.as_hex(), theme.background.as_hex()
        self.figure.clear()
        self.figure.set_facecolor(paper)
        if self.lines:
            self._draw_lines(ink, paper)
        else:
            self.figure.text(
                0.5,
                0.5,
                self._hint,
                color=ink,
                size=_FONT_SIZE,
                ha="center",
                va="center",
                wrap=True,
                parse_math=False,
            )
        self.draw_idle()

    def _draw_lines(self, ink: str, paper: str) -> None:
        heights = [2] if self.difference is None else [2, 1]
        axes, *lower = self.figure.subplots(
            len(heights), sharex=True, squeeze=False, height_ratios=heights
        )[:, 0]
        if self.difference is not None:
            name, x, y = self.difference
            lower[0].axhline(0, color=ink, linewidth=0.5)
            lower[0].plot(x, y, color=_SHADES[NAMED["orange"]], linewidth=1)
            lower[0].set_ylabel(name, color=ink, size=_FONT_SIZE - 1)
        drawn = []
        for index, (_, x, y) in enumerate(self.lines):
            turn, color = index // len(_COLORS), self._colors[index % len(self._colors)]
            style = ("." if np.size(x) <= 12 else "") + _STYLES[turn % len(_STYLES)]
            drawn += axes.plot(x, y, style, color=color, linewidth=1.2)
        if "y" in self._log:
            axes.set_yscale("log")
            # Whole decades, or a short line would have one label or none to be read by.
            low, high = np.log10(axes.get_ylim())
            axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
            axes.minorticks_off()  # They take most of the time to draw.
        if "x" in self._log:
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_formatter(ScalarFormatter())
        else:
            whole = not any(np.mod(x, 1).any() for _, x, _ in self.lines)
            axes.locator_params(axis="x", integer=whole, nbins=6)
            # A narrow range would be labelled by its distance from a number in the corner.
            axes.ticklabel_format(axis="x", useOffset=False)
        [axes, *lower][-1].set_xlabel(self._labels[0], color=ink, size=_FONT_SIZE)
        axes.set_ylabel(self._labels[1], color=ink, size=_FONT_SIZE)
        for each in (axes, *lower):
            each.set_facecolor(paper)
            each.tick_params(which="both", colors=ink, labelsize=_FONT_SIZE)
            each.spines[["top", "right"]].set_visible(False)
            each.spines[["bottom", "left"]].set_color(ink)
        # Matplotlib would take a pair of dollars in a layer's name for a formula.
        names = [shortened(name, 26).replace("$", r"\$") for name, _, _ in self.lines]
        drawn = [curve for curve, name in zip(drawn, names, strict=True) if name]
        if 0 < len(names := [*filter(None, names)]) <= len(_COLORS):
            self.figure.legend(
                drawn, names, loc="outside upper center", fontsize=_FONT_SIZE - 1, labelcolor=ink,
                ncols=2 if max(map(len, names)) > 12 else 3, frameon=False, labelspacing=0.15,
                borderpad=0, borderaxespad=0.2, columnspacing=1, handlelength=1.2,
            )  # fmt: skip


def faint(color: str) -> str:
    return _SHADES.get(color, color) + "70"


def band_axis(about: Scene, channels: int) -> tuple[Sequence[float], str]:
    """Where to plot each channel, and the label of that axis."""
    if about.wavelengths is not None and len(about.wavelengths) == channels:
        unit = f" ({about.wavelength_unit})" if about.wavelength_unit else ""
        return about.wavelengths, quantity(about.wavelength_unit) + unit
    return range(channels), "Channel"


def shortened(name: str, most: int) -> str:
    return name if len(name) <= most else f"{name[: most - 16]}…{name[-15:]}"
