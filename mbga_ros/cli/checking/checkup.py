"""Gathers what `mbga check` finds, as the plain types that --json prints."""

import argparse
import json
import shlex
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from mbga_ros.cli.checking.printout import findings_text
from mbga_ros.cli.checking.topic_facts import SCANS, timing_warnings, topic_facts
from mbga_ros.cli.checking.trial import Trial, tried
from mbga_ros.errors import MbgaError
from mbga_ros.io.bags.bag import Bag
from mbga_ros.io.bags.topics import SeveralTopics
from mbga_ros.io.config.parameter_files import load_parameters
from mbga_ros.io.open_recording import is_bag, open_recording
from mbga_ros.parameters import Parameters

_MOST_TRIED = 3  # of several scan topics, for one that can be mapped
_STILL = (
    "The sensor hardly moved in the trial, so its point times, the wheels and the IMU are not "
    "borne out. To test them, record a short drive with a turn or two."
)


def check(arguments: argparse.Namespace) -> int:
    """Print the findings. What stops `mbga map` is then raised, in the same words."""
    path, parameters = arguments.input, Parameters()
    topics, bag, trial, error = arguments.topic, None, None, None
    with ExitStack() as stack:
        try:
            parameters = load_parameters(arguments.params, arguments.param)
            # Opened once for all that follows, since a compressed bag is unpacked for it.
            bag = stack.enter_context(Bag(path)) if is_bag(path) else None
            topics, trial = _first_trial(bag or path, str(path), topics, parameters)
        except (MbgaError, OSError) as refusal:
            error = refusal
        findings: dict[str, Any] = {
            "input": str(path),
            "can_be_mapped": error is None,
            "error": error and str(error),
            "topics": _topics(bag, parameters, trial),
            "trial": None,
            "warnings": [],
            "command": None if error else _command(arguments, topics),
        }
        if trial:
            findings |= _of_trial(trial, findings["topics"])
    if topics != arguments.topic:
        findings["warnings"].insert(0, "There are several scan topics, so --topic is needed.")
    if text := json.dumps(findings, indent=2) if arguments.json else findings_text(findings):
        print(text, flush=True)
    if error:
        raise error
    return 0


def _first_trial(
    source: Path | Bag, name: str, topics: list[str], parameters: Parameters
) -> tuple[list[str], Trial]:
    """On the topics that `mbga map` would take or, where it would ask, on the largest scans."""

    def trial(chosen: list[str]) -> tuple[list[str], Trial]:
        return chosen, tried(partial(open_recording, source, chosen, parameters), name)

    try:
        return trial(topics)
    except SeveralTopics as several:
        assert isinstance(source, Bag)
        *others, last = sorted(several.names, key=partial(_size, source), reverse=True)[
            :_MOST_TRIED
        ]
    for topic in others:
        with suppress(MbgaError):
            return trial([topic])
    return trial([last])


def _size(bag: Bag, topic: str) -> int:
    return next((len(message.data) for message in bag.messages([topic])), 0)


def _topics(bag: Bag | None, parameters: Parameters, trial: Trial | None) -> list[dict[str, Any]]:
    if bag:
        found = topic_facts(bag, parameters, trial)
    else:
        found = [
            {"name": name, "type": "scan files", "kind": SCANS, "used": True, "why_not": ""}
            for name in (trial.recording.sensors if trial else ())
        ]
    # What the mapper has found takes the place of what is stated.
    by_name = {facts["name"]: facts for facts in found}
    for sensor in trial.report["sensors"] if trial else ():
        keys = ("frame", "points", "planar", "point_times", "timing", "xyz", "quat_xyzw")
        facts = by_name.get(sensor["name"], {})
        facts |= {"rate": facts.get("rate", sensor["rate"])} | {key: sensor[key] for key in keys}
    return found


def _of_trial(trial: Trial, topics: list[dict[str, Any]]) -> dict[str, Any]:
    report, (first, length) = trial.report, trial.recording.extent()
    scans = [
        each["times"][1]
        for each in topics
        if each["kind"] == SCANS and each["used"] and "times" in each
    ]
    duration = max(scans, default=length)
    warnings = timing_warnings(topics, duration) + report["warnings"]
    return {
        "first_stamp": first,
        "duration": duration,
        "base_frame": report["base_frame"],
        "uses_wheels": trial.recording.frames.wheels.is_used,
        "trial": {
            **{key: report[key] for key in ("part", "scans", "path_length", "fit", "imu")},
            "has_moved": trial.has_moved,
            "findings": list(dict.fromkeys(trial.remarks)),
        },
        "warnings": warnings + [_STILL] * (not trial.has_moved),
    }


def _command(arguments: argparse.Namespace, topics: list[str]) -> str:
    source = str(arguments.input)
    words = ["mbga", "map", f"./{source}" if source.startswith("-") else source, "-o", "out"]
    words += [word for topic in topics for word in ("--topic", topic)]
    words += ["--params", str(arguments.params)] if arguments.params else []
    return shlex.join(words + [word for each in arguments.param for word in ("-p", each)])
