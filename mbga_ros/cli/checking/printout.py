"""The findings of `mbga check`, for a terminal."""

from collections.abc import Iterator
from typing import Any

from mbga_ros.cli.checking.topic_facts import IMU, OTHER, RECEIVER, SCANS, TF, WHEELS
from mbga_ros.report.markup import counted
from mbga_ros.report.sensors_section import pose_lines

_HEADINGS = {SCANS: "Scans", WHEELS: "Wheels", IMU: "IMU", RECEIVER: "Receiver", TF: "Transforms"}


def findings_text(findings: dict[str, Any]) -> str:
    """It ends with the command. Names from the bag cannot steer the terminal."""
    lines = [*_topics(findings), *_trial(findings["trial"])] if findings["topics"] else []
    if findings["warnings"]:
        lines += ["", "Warnings", *(f"  {warning}" for warning in findings["warnings"])]
    if findings["command"]:
        lines += ["", "It can be mapped. Run:", findings["command"]]
    return "\n".join(
        "".join(each if each.isprintable() else ascii(each)[1:-1] for each in line)
        for line in lines
    )


def _topics(findings: dict[str, Any]) -> Iterator[str]:
    topics = findings["topics"]
    if findings["trial"]:
        yield (
            f"{findings['input']}: {findings['duration']:,.1f} s from the stamp "
            f"{findings['first_stamp']:.3f}. Mounts are in {findings['base_frame']}."
        )
    for kind, heading in _HEADINGS.items():
        found = [facts for facts in topics if facts["kind"] == kind]
        lines = [line for facts in found for line in _topic(facts)]
        if kind == WHEELS and findings.get("uses_wheels") and not any(f["used"] for f in found):
            lines.insert(0, "  On TF: used")
        if lines or findings["trial"]:
            yield from ["", heading, *(lines or ["  None that the mapper can use"])]
    if others := [facts for facts in topics if facts["kind"] == OTHER]:
        yield from ["", "Not used, since the mapper does not read their types"]
        yield from (f"  {facts['name']} ({facts['type']})" for facts in others)


def _topic(facts: dict[str, Any]) -> Iterator[str]:
    use = (
        ": used" if facts["used"] else facts["why_not"] and f": not used, since {facts['why_not']}"
    )
    yield f"  {facts['name']}{use}"
    parts = [facts["type"].rpartition("/")[2]]
    parts += [counted(facts["messages"], "message")] if "messages" in facts else []
    parts += [f"{facts['rate']:.1f} Hz"] if facts.get("rate") else []
    parts += [f"{counted(facts['points'], 'point')} a scan"] if "points" in facts else []
    parts += [f"frame {facts['frame']}"] if facts.get("frame") else []
    parts += [f"claims {facts['claim']:.2f} m"] if facts.get("claim") else []
    yield f"    {', '.join(parts)}"
    if "xyz" in facts:
        yield f"    mount: {', '.join(pose_lines(facts)) if facts['xyz'] else 'not on TF'}"
    if "point_times" in facts:
        taken = f"; taken as: {facts['timing']}" if "timing" in facts else ""
        yield f"    point times: {facts['point_times']}{taken}"
    if "gaps" in facts:
        lengths = [seconds for _, seconds in facts["gaps"]]
        parts = [
            f"{counted(len(lengths), 'gap')} of up to {max(lengths):.1f} s"
            if lengths
            else "no gaps"
        ]
        if (offset := facts["clock_offset"]) is not None:
            parts.append(f"stamped {offset:+,.3f} s against the scans that arrive with it")
        yield f"    {'; '.join(parts)}"
    yield from (f"    {each}" for each in facts.get("oddities", ()))


def _trial(trial: dict[str, Any] | None) -> Iterator[str]:
    if not trial:
        return
    scans, fit = trial["scans"], trial["fit"]["median"] or 0
    yield ""
    yield "Trial, from {:.1f} s to {:.1f} s".format(*trial["part"]) if trial["part"] else "Trial"
    yield (
        f"  Used {scans['used']} of {counted(scans['read'], 'scan')} along "
        f"{trial['path_length'] or 0:.1f} m, and lost {scans['lost']}. "
        f"The median scan has {fit:.0%} of its points on the map."
    )
    yield from (f"  {finding}" for finding in trial["findings"])
    if trial["imu"] and trial["imu"]["state"] == "unchecked":
        yield "  The stretch turns too little to bear the IMU out."
