"""What a report says of the edits that made its map."""

from typing import Any

import numpy as np

from mbga_ros.report.markup import Html, section, tag
from mbga_ros.report.sensors_section import pose_lines


def edits_section(report: dict[str, Any]) -> Html:
    """Nothing, unless `mbga edit` wrote it."""
    if not (edit := report.get("edit")):
        return Html()
    done = tag("ul", *(tag("li", each) for each in edit["done"]))
    change = tag("pre", "\n".join(lines)) if (lines := frame_change(report)) else Html()
    return section("Edits", tag("p", "Of ", tag("code", edit["map"])), done, change)


def frame_change(report: dict[str, Any]) -> list[str]:
    """How an edit has changed the map frame, if it has."""
    if np.array_equal(transform := report["edit"]["transform"], np.eye(4)):
        return []
    rows, pose = np.round(transform, 6) + 0.0, ", ".join(pose_lines(report["edit"]))
    return [
        f"From the old frame to the new: {pose.replace('°', ' degrees')}.",
        "This matrix, edit.transform in report.json, takes a waypoint along:",
        *("".join(f"{value:13.6f}" for value in row) for row in rows),
    ]
