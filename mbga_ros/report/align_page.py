"""report.html for an alignment of point sets."""

import colorsys
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from mbga_ros.multiview.alignment import Alignment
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
    starts: np.ndarray | None,
    result: Alignment,
) -> str:
    """One file that opens offline. The sets are in their own frames; no starts is the identity."""
    if starts is None:
        starts = np.broadcast_to(np.eye(result.poses.shape[1]), result.poses.shape)
    legend = [
        key(name, markup.css_colour(_COLOURS[index % raster.HUES]))
        for index, name in enumerate(names)
    ]
    views = _scenes("Before", point_sets, starts), _scenes("After", point_sets, result.poses)
    pairs = (tag("div", *pair, class_="pair") for pair in zip(*views, strict=True))
    residuals = result.residual[np.isfinite(result.residual)]
    return markup.page(
        "mbga align",
        counted(len(names), "set"),
        _verdict(names, result),
        markup.figures(
            {
                "Points": f"{sum(map(len, point_sets)):,}",
                "Least overlap": f"{result.overlap.min():.0%}",
                "Largest residual": f"{residuals.max():.3g}" if len(residuals) else "none",
                "Iterations": f"{len(result.energies):,}",
            }
        ),
        tag("section", *pairs, tag("p", *legend, class_="legend"), class_="panel"),
        markup.warnings_section(result.warnings),
        _energy(result),
        section("Sets", _sets(legend, point_sets, starts, result)),
    )


def _verdict(names: Sequence[str], result: Alignment) -> Html:
    cure = "Give starting poses with --init, or matches with --matches."
    notes = [f"See {counted(len(result.warnings), 'warning')} below."] * bool(result.warnings)
    if apart := [names[index] for index in np.flatnonzero(np.isnan(result.residual)).tolist()]:
        headline = f"{len(apart)} of {len(names)} sets could not be aligned."
        return markup.verdict("poor", headline, [f"Nothing overlaps {', '.join(apart)}.", cure])
    if not result.converged:
        return markup.verdict("poor", "The sets did not settle into one whole.", [*notes, cure])
    advice = (
        "Colours that mingle on one surface show a good fit, and layers a poor one. "
        "Lengths are in the unit of the files."
    )
    if notes:
        return markup.verdict("fair", "Check this alignment before you use it.", [*notes, advice])
    return markup.verdict("good", f"All {len(names)} sets are aligned.", [advice])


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
    legend: list[Html], point_sets: Sequence[np.ndarray], starts: np.ndarray, result: Alignment
) -> Html:
    # Two rotations an angle a apart differ by sqrt(8) sin(a / 2), in 2D and 3D alike.
    chords = np.linalg.norm((result.poses - starts)[:, :-1, :-1], axis=(1, 2)) / np.sqrt(8)
    turns = np.degrees(2 * np.arcsin(chords.clip(max=1)))
    rows = [
        (
            label,
            f"{len(points):,}",
            f"{overlap:.0%}",
            "none" if np.isnan(residual) else f"{residual:.3g}",
            f"{turn:.2f}°",
        )
        for label, points, overlap, residual, turn in zip(
            legend, point_sets, result.overlap, result.residual, turns, strict=True
        )
    ]
    return table(("Set", "Points", "Overlap", "Residual", "Turned by"), rows)


def _energy(result: Alignment) -> Html:
    """Energies compare only within a stage, so each has a stroke and a scale of its own."""
    curves, rows, done = [], [], 0
    for stage, members in groupby(result.stages):
        energies = result.energies[done : done + len(list(members))]
        scaled = energies / (np.abs(energies).max() or 1.0)
        curves.append((done + np.arange(len(energies)), scaled))
        rows.append((stage, len(energies), f"{energies[0]:.5g}", f"{energies[-1]:.5g}"))
        done += len(energies)
    plot = chart("Energy, as a share of the largest in its stage", "iteration", curves)
    stages = table(("Stage", "Iterations", "First", "Last"), rows)
    return section("Energy", tag("div", plot, stages, class_="pair")) if rows else Html()
