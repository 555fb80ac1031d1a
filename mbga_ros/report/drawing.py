"""Pictures and charts as inline SVG."""

import base64
import math
from collections.abc import Iterable, Sequence

import numpy as np

from mbga_ros.report.markup import Html, join, tag
from mbga_ros.report.raster import Picture, View

_CHART_WIDTH, _CHART_HEIGHT = 540, 200
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 524, 10, 160  # the plot's edges inside a chart
_MOST_TICKS = 6


def round_step(most: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is no more than `most`."""
    power = 10.0 ** math.floor(math.log10(most))
    return max((step for step in (2, 5) if step * power <= most), default=1) * power


def stretches(flags: np.ndarray) -> list[tuple[int, int]]:
    """The first and last index of each run of true values."""
    edges = np.flatnonzero(np.diff(flags.astype(np.int8), prepend=0, append=0))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))


def path_data(x: np.ndarray, y: np.ndarray) -> str:
    """SVG path data through the finite points, less those within a pixel of the one before."""
    points = np.column_stack([x, y])
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) == 0:
        return ""
    kept = np.diff(points.round(), axis=0, prepend=np.inf).any(axis=1)
    # The last point twice, so that a single one shows as a dot.
    values = np.append(points[kept], points[-1]).tolist()
    return "M" + "%.1f %.1f " * (len(values) // 2) % tuple(values)


def scene(picture: Picture, view: View, unit: str, label: str, *overlay: Html) -> Html:
    """A picture stretched over `view`, with marks in that view's pixels and a scale bar."""
    source = "data:image/png;base64," + base64.b64encode(picture.png()).decode()
    length = round_step(view.pixel * view.width / 6)
    end, level = 16 + length / view.pixel, view.height - 14
    return tag(
        "svg",
        tag("image", href=source, width=view.width, height=view.height, preserveAspectRatio="none"),
        *overlay,
        tag("path", d=f"M16 {level - 5}v5H{end:.1f}v-5", class_="scale"),
        tag("text", f"{length:g} {unit}", x=f"{end + 8:.1f}", y=level),
        tag("text", label, x=16, y=24),
        viewBox=f"0 0 {view.width} {view.height}",
        class_="scene",
        role="img",
        aria_label=label,
    )


def chart(
    title: str,
    x_label: str,
    curves: Sequence[tuple[np.ndarray, np.ndarray]],
    y_range: tuple[float, float] | None = None,
    bands: Iterable[tuple[np.ndarray, str]] = (),
) -> Html:
    """A stroke for each x and y, with x rising. A band is a flag a point, and a colour."""
    x, y = np.hstack([np.empty((2, 0)), *curves])
    x_low, x_high = _span(x)
    y_low, y_high = _span(y[np.isfinite(y)] if y_range is None else np.array(y_range))

    def across(values: np.ndarray) -> np.ndarray:
        return _LEFT + (values - x_low) / (x_high - x_low) * (_RIGHT - _LEFT)

    def up(values: np.ndarray) -> np.ndarray:
        return _BOTTOM - (values - y_low) / (y_high - y_low) * (_BOTTOM - _TOP)

    marks = [_band(across(x), flags, colour) for flags, colour in bands if flags.any()]
    y_ticks, x_ticks = _ticks(y_low, y_high), _ticks(x_low, x_high)
    for value, place in zip(y_ticks, up(y_ticks).round(1), strict=True):
        marks.append(tag("path", d=f"M{_LEFT} {place}H{_RIGHT}", class_="grid"))
        marks.append(tag("text", f"{value:.4g}", x=_LEFT - 6, y=place + 4, text_anchor="end"))
    for value, place in zip(x_ticks, across(x_ticks).round(1), strict=True):
        marks.append(tag("text", f"{value:g}", x=place, y=_BOTTOM + 17, text_anchor="middle"))
    marks.append(tag("text", x_label, x=_RIGHT, y=_CHART_HEIGHT - 5, text_anchor="end"))
    strokes = (path_data(*_envelope(across(xs), up(ys))) for xs, ys in curves)
    line = tag("path", d="".join(strokes), class_="line")
    size = f"0 0 {_CHART_WIDTH} {_CHART_HEIGHT}"
    plot = tag("svg", join(marks), line, viewBox=size, role="img", aria_label=title)
    return tag("figure", tag("figcaption", title), plot, class_="chart")


def _span(values: np.ndarray) -> tuple[float, float]:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    return (low, high) if high - low > 1e-9 * abs(high) else (low, low + (abs(low) or 1.0))


def _ticks(low: float, high: float) -> np.ndarray:
    step = round_step(2.5 * (high - low) / _MOST_TICKS)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step


def _envelope(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel column's extremes, so that a long run stays small and no spike is lost."""
    if len(x) <= 2 * _CHART_WIDTH:
        return x, y
    starts = np.flatnonzero(np.diff(x.round(), prepend=-1))
    extremes = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    return np.repeat(x[starts], 2), extremes.ravel()


def _band(x: np.ndarray, flags: np.ndarray, colour: str) -> Html:
    """Shade from the point before each flagged one up to it."""
    columns = np.zeros(_CHART_WIDTH, bool)
    for first, last in stretches(flags):
        columns[int(x[max(first - 1, 0)]) : int(x[last]) + 1] = True
    boxes = (f"M{first} {_TOP}H{last + 1}V{_BOTTOM}H{first}z" for first, last in stretches(columns))
    return tag("path", d="".join(boxes), fill=colour, class_="band")
