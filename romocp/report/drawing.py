"""Matplotlib in one style, without pyplot, and pictures as text for a page."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

BLUE, ORANGE, GREY, INK = "#1f66b0", "#d9730d", "#7a8594", "#1c2430"

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # users' names stay text
    "svg.fonttype": "none",
    "svg.hashsalt": "romocp",
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "font.size": 9.5,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-3, 5),
    "axes.grid": True,
    "grid.color": "#e7eaef",
    "xtick.color": "#566171",
    "ytick.color": "#566171",
    "legend.edgecolor": "none",
    "legend.framealpha": 0.9,
    "lines.linewidth": 1.8,
    "lines.markersize": 4.5,
}


@dataclass(frozen=True)
class Scale:
    """A colour bar, which the page draws."""

    colours: str
    ticks: tuple[str, ...]


@dataclass(frozen=True)
class Panel:
    caption: str
    image: str
    """A data address."""
    scale: Scale | None = None


@dataclass(frozen=True)
class Row:
    """Panels that belong side by side."""

    title: str
    note: str
    panels: list[Panel]
    wide: bool = False
    """Whether two panels fill the page's width, not three."""


@contextmanager
def styled() -> Iterator[None]:
    """All drawing happens inside this, so that a user's own Matplotlib settings neither apply nor change."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|constrained_layout not applied|Data has no positive"
        )
        yield


def chart(x_label: str, y_label: str, width: float = 4.4) -> Axes:
    figure = Figure((width, 3.0))
    axes = figure.add_axes((0.78 / width, 0.16, 1 - 0.95 / width, 0.76))
    axes.set(xlabel=printable(x_label), ylabel=printable(y_label))
    return axes


def legend_above(axes: Axes) -> None:
    """In one line, where it hides nothing."""
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=10,
        borderaxespad=0,
        borderpad=0.2,
        columnspacing=1,
        handlelength=1.5,
        handletextpad=0.4,
    )


def label_logarithmic(axis: Axis) -> None:
    """Plain labels, since Matplotlib's own for a logarithmic axis are formulas."""
    low, high = sorted(axis.get_view_interval())
    plain = FuncFormatter(lambda value, _: number(value))
    sparse = FuncFormatter(
        lambda value, _: number(value) if high < 3 * low or f"{value:e}"[0] in "25" else ""
    )
    axis.set_major_formatter(plain)
    axis.set_minor_formatter(sparse if high < 20 * low else NullFormatter())


def number(value: float, digits: int = 3) -> str:
    if value != value:
        return "n/a"
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    if exponent and 0 < int(exponent) < 5:
        return f"{float(mantissa) * 10 ** int(exponent):.0f}"
    if not exponent and 0 < abs(value) < 1e-3:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        mantissa = f"{float(mantissa):.{digits}g}"
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def within(value: float, error: float) -> str:
    """The digits that an error leaves worth reading."""
    known = math.log10(abs(value) / error) if 0 < error < abs(value) < math.inf else 0 if error else 6
    return number(value, min(int(known) + 3, 9))


def printable(text: str) -> str:
    """A label that XML can hold and a chart has room for."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= 40 else f"{text[:39]}…"


def panel(caption: str, axes: Axes, scale: Scale | None = None) -> Panel:
    """A picture with a colour scale is a PNG; a chart is an SVG."""
    buffer, figure = io.BytesIO(), axes.figure
    assert isinstance(figure, Figure)
    if scale:
        figure.savefig(buffer, format="png", transparent=True, metadata={"Software": None})
    else:
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Panel(caption, f"data:image/{'png' if scale else 'svg+xml'};base64,{encoded}", scale)
