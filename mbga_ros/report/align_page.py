"""report.html for an alignment of point sets."""

import colorsys
from collections.abc import Sequence
from typing import Any

import numpy as np

from mbga_ros.report import markup, raster
from mbga_ros.report.drawing import chart, scene
from mbga_ros.report.markup import Html, counted, key, section, table, tag

_SIDE = 540  # pixels across one view
_MOST_POINTS = 300_000  # of all sets together
# Each view's label, and the signed axes (x is 1) that run right, up and towards the eye.
_VIEWS = {"x right, y up": (1, 2, 3), "x right, z up": (1, 3, -2)}
# Steps of 0.382 of a turn keep each hue far from those before it.
_COLOURS = 255 * np.array(
    [
        colorsys.hsv_to_rgb(0.57 - 0.382 * index % 1 + 1, (0.72, 0.45)[index // 8], 1.0)
        for index in range(raster.HUES)
    ]
)


def align_page(
    names: Sequence[str],
    point_sets: Sequence[np.ndarray],
    initial_poses: np.ndarray | None,
    poses: np.ndarray,
    report: dict[str, Any],
) -> str:
    """One file that opens offline. `report` is the content of report.json."""
    identities = np.broadcast_to(np.eye(poses.shape[1]), poses.shape)
    starts = identities if initial_poses is None else initial_poses
    legend = [
        key(name, markup.css_colour(_COLOURS[index % raster.HUES]))
        for index, name in enumerate(names)
    ]
    before, after = _scenes("Before", point_sets, starts), _scenes("After", point_sets, poses)
    pairs = (tag("div", *pair, class_="pair") for pair in zip(before, after, strict=True))
    energies = np.array(report["energies"], dtype=float)
    return markup.page(
        "mbga align",
        counted(len(names), "set"),
        _verdict(names, report),
        markup.figures(
            {
                "Points": f"{sum(map(len, point_sets)):,}",
                "Potential": report["potential"],
                "Iterations": f"{report['iterations']:,}",
                "Time": f"{report['seconds']:,.1f} s",
            }
        ),
        tag("section", *pairs, tag("p", *legend, class_="legend"), class_="panel"),
        markup.warnings_section(report["warnings"]),
        section("Sets", _sets(legend, point_sets, starts, poses, report)),
        section("Energy", tag("div", _energy(energies), class_="pair")),
    )


def _verdict(names: Sequence[str], report: dict[str, Any]) -> Html:
    cure = "Give starting poses with --init, or matches with --matches."
    apart = [name for name, each in zip(names, report["sets"], strict=True) if not each["aligned"]]
    if apart:
        headline = f"{counted(len(apart), 'set')} of {len(names)} could not be aligned."
        return markup.verdict("poor", headline, [f"Nothing overlaps {', '.join(apart)}. {cure}"])
    if not report["converged"]:
        detail = f"The sets were still moving at the last iteration. {cure}"
        return markup.verdict("fair", "The alignment did not settle.", [detail])
    least = min(each["overlap"] for each in report["sets"])
    details = [
        f"At least {least:.0%} of each lies on another. Colours that mingle on one surface show "
        "a good fit; layers show a poor one."
    ]
    if report["warnings"]:
        details.append(f"See {counted(len(report['warnings']), 'warning')} below.")
    level = "fair" if report["warnings"] else "good"
    return markup.verdict(level, f"All {len(names)} sets are aligned.", details)


def _scenes(title: str, point_sets: Sequence[np.ndarray], poses: np.ndarray) -> list[Html]:
    dimensions = poses.shape[1] - 1
    placed = []
    for points, pose in zip(point_sets, poses, strict=True):
        sample = raster.thinned(points, _MOST_POINTS // len(point_sets) + 1)
        sample = sample[np.isfinite(sample).all(axis=1)] @ pose[:-1, :-1].T + pose[:-1, -1]
        placed.append(np.pad(sample, ((0, 0), (0, 3 - dimensions))))
    hues = np.repeat(np.arange(len(placed)) % raster.HUES, [len(each) for each in placed])
    together = np.concatenate(placed)
    scenes = []
    for label, axes in list(_VIEWS.items())[: dimensions - 1]:
        seen = together[:, np.abs(axes) - 1] * np.sign(axes)
        across, up = raster.extent(seen[:, 0]), raster.extent(seen[:, 1])
        view = raster.frame(across, up, _SIDE, (_SIDE * 4 // 5,) * 2)
        scenes.append(
            scene(raster.solid(view, seen, hues, _COLOURS), view, "", f"{title}: {label}")
        )
    return scenes


def _sets(
    legend: list[Html],
    point_sets: Sequence[np.ndarray],
    starts: np.ndarray,
    poses: np.ndarray,
    report: dict[str, Any],
) -> Html:
    rows = []
    for label, points, start, pose, each in zip(
        legend, point_sets, starts, poses, report["sets"], strict=True
    ):
        # Two rotations an angle a apart differ by sqrt(8) sin(a / 2), in 2D and 3D alike.
        chord = np.linalg.norm(pose[:-1, :-1] - start[:-1, :-1]) / np.sqrt(8)
        turn = np.degrees(2 * np.arcsin(min(float(chord), 1.0)))
        residual = "none" if each["residual"] is None else f"{each['residual']:.3g}"
        rows.append((label, f"{len(points):,}", f"{each['overlap']:.0%}", residual, f"{turn:.2f}°"))
    return table(("Set", "Points", "Overlap", "Residual", "Turned by"), rows)


def _energy(energies: np.ndarray) -> Html:
    largest = np.abs(energies[np.isfinite(energies)]).max(initial=0.0) or 1.0
    title = f"Energy at each iteration, in units of {largest:.4g}"
    return chart(title, "iteration", np.arange(len(energies), dtype=float), energies / largest)
