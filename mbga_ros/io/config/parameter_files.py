"""ROS parameter files and `-p NAME:=VALUE`, read and written without ROS."""

import difflib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mbga_ros.errors import MbgaError
from mbga_ros.io.config.yaml_files import parse_yaml, read_yaml, yaml_text
from mbga_ros.mapping.parameters import DEFINITIONS, Parameters

_NODE = "mbga"
_SECTION = "ros__parameters"
_WILDCARDS = ("*", "**")
_SHAPE = f"it should start with `/**:` or `{_NODE}:`, then `{_SECTION}:`, then `name: value` lines"


def load_parameters(path: Path | None, assignments: Sequence[str] = ()) -> Parameters:
    """The defaults, overridden by a file, overridden by `NAME:=VALUE` assignments."""
    from_file = read_parameter_file(path) if path else {}
    assigned = dict(map(_assignment, assignments))
    try:
        return Parameters.from_mapping(from_file | assigned)
    except MbgaError as error:
        Parameters.from_mapping(assigned)  # so that the file is not blamed for these
        raise MbgaError(f"{path}: {error}") from None


def read_parameter_file(path: str | Path) -> dict[str, Any]:
    """What a file sets for our node, for `Parameters.from_mapping`. Raises MbgaError."""
    content = read_yaml(Path(path))
    if not content:
        raise MbgaError(f"{path} is empty; {_SHAPE}")
    if not isinstance(content, dict):
        raise MbgaError(f"{path} is not a parameter file; {_SHAPE}, with a space after the colon")
    sections = list(_sections(content, "", path))
    if not sections:
        if any(isinstance(value, dict) for value in content.values()):
            raise MbgaError(f"{path} has no {_SECTION} section; {_SHAPE}")
        return content

    def named(*names: str) -> list[tuple[str, dict[str, Any]]]:
        return [section for section in sections if section[0].rpartition("/")[2] in names]

    shared, ours = named(*_WILDCARDS), named(_NODE)
    # A launch file may have renamed the node.
    ours = ours or [s for s in sections if s not in shared and _looks_like_ours(s[1])]
    nodes = {node for node, _ in ours if "*" not in node}
    if len(nodes) > 1:
        raise MbgaError(f"{path} has parameters for {', '.join(sorted(nodes))}; keep one of them")
    if not shared + ours:
        raise MbgaError(f"{path} has no parameters for the node {_NODE}; {_SHAPE}")
    ours.sort(key=lambda section: "*" not in section[0])
    return {name: value for _, values in shared + ours for name, value in values.items()}


def parameter_file_text(parameters: Parameters) -> str:
    """A file that gives these parameters to `mbga map --params` and to a node of any name."""
    lines = [f"    {name}: {yaml_text(value)}\n" for name, value in parameters.to_mapping().items()]
    return f"/**:\n  {_SECTION}:\n" + "".join(lines)


def _sections(
    content: dict[str, Any], node: str, path: str | Path
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each node's full name and its parameters; a namespace may be a level of its own."""
    for key, value in content.items():
        if key == _SECTION:
            if value and not isinstance(value, dict):
                raise MbgaError(f"{path}: write `name: value` lines under {_SECTION}")
            yield node or "/**", value or {}
        elif isinstance(value, dict):
            yield from _sections(value, f"{node}/{key.strip('/')}", path)
        elif node and _SECTION in content:
            raise MbgaError(f"{path}: indent {key[:80]} so that it is under {_SECTION}")
        elif key in DEFINITIONS and any(isinstance(other, dict) for other in content.values()):
            raise MbgaError(f"{path}: indent {key} so that it is under {_SECTION}")


def _looks_like_ours(values: dict[str, Any]) -> bool:
    """Other nodes have a base_frame too, but also names that are nothing like ours."""
    names = [name for name in values if name != "use_sim_time"]
    return bool(names) and all(
        difflib.get_close_matches(name[:80], DEFINITIONS, n=1, cutoff=0.8) for name in names
    )


def _assignment(text: str) -> tuple[str, Any]:
    match = re.fullmatch(r"([^:=]+):?=(.*)", text, re.DOTALL)
    if not match:
        raise MbgaError(f"-p takes NAME:=VALUE, as in -p voxel_size:=0.5, not {text[:80]!r}")
    name, value = match[1].strip(), match[2].strip()
    if value.startswith(("[", '"', "'")):
        return name, parse_yaml(value, f"-p {name}") or ""
    return name, value
