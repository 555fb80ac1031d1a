"""What a report says of the map's place on the earth."""

from typing import Any

from mbga_ros.report.markup import Html, section, tag


def earth_section(report: dict[str, Any]) -> Html:
    """Nothing, if the run has neither a georeference nor a receiver."""
    lines = earth_lines(report)
    return section("On the earth", *(tag("p", each) for each in lines)) if lines else Html()


def earth_lines(report: dict[str, Any]) -> list[str]:
    """Where the map lies on the earth, and what became of the satellite fixes."""
    place, gnss, lines = report.get("georeference"), report.get("gnss"), []
    if place:
        text = f"On the earth near {place['latitude']:.6f}, {place['longitude']:.6f}"
        if sigmas := place["deviations"]:
            height = "unknown" if sigmas["vertical"] is None else f"{sigmas['vertical']:.2f} m"
            text += f". Deviation: {sigmas['horizontal']:.2f} m, and in height {height}"
        lines.append(f"{text}.")
    if gnss:
        lines.append(f"Satellite fixes: {gnss['used']:,} used, {gnss['rejected']:,} rejected.")
        lines += [f"  {text}" for text in gnss["findings"]]
    return lines
