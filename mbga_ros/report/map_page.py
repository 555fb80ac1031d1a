"""report.html for a run that maps, or localizes in a saved map."""

from pathlib import Path
from typing import Any

import numpy as np

from mbga_ros.mapping import verdict
from mbga_ros.mapping.modes import localized_snapshot
from mbga_ros.mapping.result import MapResult
from mbga_ros.parameters import LOCALIZATION
from mbga_ros.records import BAD, CHECK, GOOD, Grid, Trajectory
from mbga_ros.report import markup
from mbga_ros.report.changes_section import changes_section
from mbga_ros.report.drawing import chart, path_data, scene, stretches
from mbga_ros.report.earth_section import earth_section
from mbga_ros.report.edits_section import edits_section
from mbga_ros.report.markup import Html, counted, key, section, table, tag
from mbga_ros.report.pictures import (
    DEGENERATE_COLOUR,
    GRID_COLOURS,
    LOOP_COLOUR,
    LOST_COLOUR,
    PATH_COLOUR,
    TROUBLE_COLOUR,
    MapViews,
    Projection,
    grid_picture,
)
from mbga_ros.report.sensors_section import imu_section, sensors_section
from mbga_ros.report.viewer import Editable, Line, by_run, sites, viewer

STYLES = {GOOD: "good", CHECK: "fair", BAD: "poor"}
_PATH = "the path, from the ring to the dot"
_OTHERS, _OTHERS_COLOUR = "the paths of the map's other runs", "#9ca7ba"
_LOOP = "loop closure: two visits to one place"
_DEGENERATE = "degenerate: the scans left a direction free"
_LOST = "lost: the pose is a guess"
_FEW_DOTS = 30  # so few places of trouble are drawn large
_MOST_STRETCHES = 2000  # drawn of one kind; more would lie on top of each other


def map_page(result: MapResult, report: dict[str, Any], folder: Path) -> str:
    """One file that opens offline. `report` is the content of `folder`'s report.json."""
    views, lines, editable = MapViews(result), _lines(result), _editable(result, report, folder)
    view, script = viewer(views, result.cloud.points, result.grid, lines, result.verdict, editable)
    return markup.page(
        "mbga edit"
        if "edit" in report
        else "mbga localize"
        if _is_localizing(report)
        else "mbga map",
        report["input"],
        _verdict(report, list(sites(result.verdict))),
        _figures(report),
        *(tag("p", note) for note in part_note(report)),
        view,
        changes_section(result.changes, report, views),
        _map(result, views),
        grid_section(result.grid),
        markup.warnings_section(report["warnings"]),
        edits_section(report),
        _localization(report),
        _scans(result.trajectory),
        sensors_section(report),
        imu_section(report),
        earth_section(report),
        _skipped(report),
        _settings(report),
        script=script,
    )


def is_mapping(report: dict[str, Any]) -> bool:
    """Whether the run's poses made a map, and were not given by one."""
    run = report.get("localization")
    return not run or (run["is_continued"] and not report["changes"])


def _is_localizing(report: dict[str, Any]) -> bool:
    return bool(report["parameters"]["mode"] == LOCALIZATION)


def headline(report: dict[str, Any]) -> str:
    """Its verdict, as a sentence."""
    return (verdict if is_mapping(report) else localized_snapshot).HEADLINES[report["verdict"]]


def part_note(report: dict[str, Any]) -> list[str]:
    """Where in its recording the run lies, if --from or --to has cut that."""
    if not report["part"]:
        return []
    start, end = map(float, report["part"])
    shift = f" Its times count from {start:.1f} s: add that for --from and --to." * (start > 0)
    return [f"This run is the recording from {start:.1f} s to {end:.1f} s.{shift}"]


def _editable(result: MapResult, report: dict[str, Any], folder: Path) -> Editable | None:
    if not _is_localizing(report):
        graph = result.saved_map and result.saved_map.graph
        return Editable(folder, len(np.unique(graph.path["run"]))) if graph else None
    path = Path(report["parameters"]["map_file"]).expanduser()
    return Editable(path, 0) if path.is_dir() or path.suffix == ".mbga" else None


def _localization(report: dict[str, Any]) -> Html:
    if not (run := report["localization"]):
        return Html()
    events = [(at, "found") for at in run["fixes"]] + [(at, "lost") for at in run["losses"]]
    rows = [(f"{seconds:,.1f} s", event) for seconds, event in sorted(events)]
    use = "continues" if run["is_continued"] else "is localized in"
    use = "has updated" if report["changes"] else use
    lead = f"This run {use} " if run["fixes"] else "This run was never found in "
    name = tag("code", report["parameters"]["map_file"])
    return section("Saved map", tag("p", lead, name), table(("At", "The robot was"), rows))


def _verdict(report: dict[str, Any], placed: list[str]) -> Html:
    grade, warnings = report["verdict"], len(report["warnings"])
    sound = "each other, and its motion is plausible" if is_mapping(report) else "the map"
    lines = report["reasons"] or [f"Its scans agree with {sound}."]
    notes = verdict.error_estimate(report) + [f"Note: {note}" for note in report["notes"]]
    notes += [f"See {counted(warnings, 'warning')} below."] * bool(warnings)
    placed = [f"Note: {text}" if text in report["notes"] else text for text in placed]
    return markup.verdict(STYLES[grade], headline(report), lines + notes, placed)


def _figures(report: dict[str, Any]) -> Html:
    minutes, seconds = divmod(round(report["duration"] or 0), 60)
    seconds_a_scan = report["timings"]["scan_median"]
    return markup.figures(
        {
            "Scans used": f"{report['scans']['used']:,}",
            "Recording": f"{minutes} min {seconds} s" if minutes else f"{seconds} s",
            "Path": f"{report['path_length'] or 0:,.1f} m",
            "Map points": f"{report['map_points']:,}",
            **(
                {"Loop closures": f"{len(report['loops']):,}"}
                if is_mapping(report)
                else {"Scans placed": f"{report['scans']['poses']:,}"}
            ),
            **(
                {"Median time a scan": f"{1000 * seconds_a_scan:,.1f} ms"} if seconds_a_scan else {}
            ),
        }
    )


def _lines(result: MapResult) -> list[Line]:
    trajectory = result.trajectory
    stamps, path = trajectory.stamps, trajectory.poses[:, :3, 3]
    if len(stamps) == 0:
        return []
    loops = np.searchsorted(stamps, np.reshape(result.loops, (-1, 2))).clip(max=len(path) - 1)
    own, others = _runs(result)
    free, lost = (
        [path[part] for part in _parts(flags)] for flags in (trajectory.degenerate, trajectory.lost)
    )
    return [
        Line(_OTHERS, _OTHERS_COLOUR, 1, *others),
        Line(_PATH, PATH_COLOUR, 1.5, [path], [stamps], own),
        Line(_LOOP, LOOP_COLOUR, 2.5, list(path[loops])),
        Line(_DEGENERATE, DEGENERATE_COLOUR, 4, free),
        Line(_LOST, LOST_COLOUR, 4, lost),
    ]


def _runs(result: MapResult) -> tuple[list[int], tuple[list, list, list[int]]]:
    """The run's number in its map, if it has one; and the map's other runs, as `by_run` gives."""
    if not ((saved := result.saved_map) and saved.graph):
        return [], ([], [], [])
    path = saved.graph.path
    runs, own = np.unique(path["run"]), path["run"][path["stamp"] == result.trajectory.stamps[0]]
    own = np.sort(own)[-1:]
    others = path[~np.isin(path["run"], own)]
    others["pose"] = saved.frame @ others["pose"]
    return (runs.searchsorted(own) + 1).tolist(), by_run(others, runs)


def _parts(flags: np.ndarray) -> list[slice]:
    """The flagged stretches of a path, each from the pose before it."""
    runs = stretches(flags)
    shown = runs[:: len(runs) // _MOST_STRETCHES + 1]
    return [slice(max(first - 1, 0), last + 1) for first, last in shown]


def _map(result: MapResult, views: MapViews) -> Html:
    legend = [
        key(_PATH, PATH_COLOUR),
        key(_LOOP, LOOP_COLOUR),
        key(_DEGENERATE, DEGENERATE_COLOUR),
        key(_LOST, LOST_COLOUR),
    ]
    if len(result.verdict.places):
        legend.append(key("where the verdict found trouble", TROUBLE_COLOUR))
    if views.heights:
        legend.append(views.height_key())
    scenes = (
        scene(each.picture, each.view, "m", each.label, *_route(result, each))
        for each in (views.from_above(), views.from_the_side())
    )
    return tag("section", *scenes, tag("p", *legend, class_="legend"), class_="panel")


def grid_section(grid: Grid | None) -> Html:
    """Its picture, if there is one."""
    if grid is None:
        return Html()
    label = f"Occupancy grid, in cells of {grid.resolution:g} m: x to the right, y up the page"
    legend = (key(name, markup.css_colour(colour)) for name, colour in GRID_COLOURS.items())
    picture = scene(*grid_picture(grid), "m", label)
    return tag("section", picture, tag("p", *legend, class_="legend"), class_="panel")


def trouble_marks(projection: Projection) -> list[Html]:
    """Dots on the verdict's places."""
    if not len(projection.trouble[0]):
        return []
    dots = np.unique(np.column_stack(projection.trouble).round(), axis=0)
    data = "".join(f"M{column:.0f} {row:.0f}h0" for column, row in dots)
    width = 14 if len(dots) < _FEW_DOTS else 4
    return [tag("path", d=data, stroke=TROUBLE_COLOUR, stroke_width=width, class_="trouble")]


def _route(result: MapResult, projection: Projection) -> list[Html]:
    trajectory, (x, y) = result.trajectory, projection.path
    if len(x) == 0:
        return []
    marks = trouble_marks(projection)
    marks.append(tag("path", d=path_data(x, y), stroke=PATH_COLOUR, class_="route"))
    for flags, colour, name in (
        (trajectory.degenerate, DEGENERATE_COLOUR, "degenerate"),
        (trajectory.lost, LOST_COLOUR, "lost"),
    ):
        if parts := _parts(flags):
            data = "".join(path_data(x[part], y[part]) for part in parts)
            marks.append(tag("path", d=data, stroke=colour, class_=f"route {name}"))
    for stamps in result.loops:
        ends = np.searchsorted(trajectory.stamps, stamps).clip(max=len(x) - 1)
        first, second = np.subtract(stamps, trajectory.stamps[0])
        marks.append(
            tag(
                "g",
                tag("title", f"Loop closure between {first:.1f} s and {second:.1f} s"),
                tag("path", d=path_data(x[ends], y[ends])),
                *(_circle(x[end], y[end], 4) for end in ends),
                stroke=LOOP_COLOUR,
                class_="loop",
            )
        )
    return [*marks, _circle(x[0], y[0], 6, class_="start"), _circle(x[-1], y[-1], 4, class_="end")]


def _circle(x: float, y: float, radius: float, **attributes: str) -> Html:
    return tag("circle", cx=f"{x:.1f}", cy=f"{y:.1f}", r=radius, **attributes)


def _scans(trajectory: Trajectory) -> Html:
    if np.isnan(trajectory.fit).all():  # a saved map does not keep it
        return Html()
    times, milliseconds = trajectory.stamps - trajectory.stamps[0], 1000 * trajectory.seconds
    bands = [(trajectory.degenerate, DEGENERATE_COLOUR), (trajectory.lost, LOST_COLOUR)]
    slowest = 1.05 * float(np.nan_to_num(milliseconds).max())
    axis = "seconds into the run"
    charts = (
        chart(
            "Fit: % of the scan on the map", axis, [(times, 100 * trajectory.fit)], (0, 100), bands
        ),
        chart("Time taken, ms", axis, [(times, milliseconds)], (0, slowest), bands),
    )
    return section("Each scan", tag("div", *charts, class_="pair"))


def _skipped(report: dict[str, Any]) -> Html:
    rows = [(reason, f"{count:,}") for reason, count in report["skipped"].items()]
    return section("Skipped scans", table(("Reason", "Scans"), rows)) if rows else Html()


def _settings(report: dict[str, Any]) -> Html:
    rows = [(tag("code", name), tag("code", value)) for name, value in report["parameters"].items()]
    made = (
        f"Made by mbga {report['mbga_version']}, with voxels of {report['voxel_size'] or 0:.3g} m "
        f"and a range of {report['max_range'] or 0:,.5g} m. "
        f"The whole run was {'' if report['refined'] else 'not '}refined jointly."
    )
    listing = tag("details", tag("summary", "Parameters"), table(("Name", "Value"), rows))
    return section("Settings", tag("p", made), listing)
