"""YAML as people type and save it. Scalars stay text, for the caller knows what each must be."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from mbga_ros.errors import MbgaError
from mbga_ros.io.text import marked_encoding

MAX_BYTES = 1 << 20  # a whole robot's parameters take a twentieth of this
_DEEPEST = 16  # levels of nesting
_NULLS = ("", "~", "null", "Null", "NULL")
_CURLY_QUOTES = "\u2018\u2019\u201c\u201d"


def read_yaml(path: Path) -> Any:
    """A file as nested dicts, lists and strings; null is "". Raises MbgaError."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise MbgaError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise MbgaError(f"{path} is larger than the limit of 1 MB; is it the right file?")
    # Another code page does no harm in a comment, and is refused in a value.
    return parse_yaml(raw.decode(marked_encoding(raw) or "utf-8", "replace"), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Like `read_yaml`, for text that came from `source`."""
    # Web pages indent with no-break spaces, and editors leave tabs at the ends of lines.
    text = re.sub(r"""(?m)^[^"'\n]+""", lambda start: start[0].replace("\xa0", " "), text)
    lines = (line.rstrip(" \t\r") for line in text.split("\n"))
    events = yaml.parse("\n".join(lines), yaml.BaseLoader)
    try:
        starts = (event for event in events if isinstance(event, yaml.NodeEvent))
        documents = [value for start in starts if (value := _build(start, events, 0)) != ""]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "; use spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise MbgaError(f"{source}{line}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise MbgaError(f"{source} is not YAML text; save it as UTF-8") from None
    if len(documents) > 1:
        raise MbgaError(f"{source} holds several YAML documents; remove the --- between them")
    return documents[0] if documents else {}


def yaml_text(value: Any) -> str:
    """A scalar or a list on one line, spelt so that ROS and every YAML reader agree on its type."""
    if isinstance(value, str):
        text = yaml.safe_dump(value, default_style='"', allow_unicode=True, width=MAX_BYTES)
        return text.strip()
    if isinstance(value, list):
        return f"[{', '.join(map(yaml_text, value))}]"
    # YAML 1.1 reads 1e-05 as text, and 1.0e-05 as a number.
    return re.sub(r"^(-?\d+)e", r"\1.0e", json.dumps(value))


def _build(event: Any, events: Any, depth: int) -> Any:
    if isinstance(event, yaml.AliasEvent):
        raise _problem(event, "ROS does not read aliases, so write the value out")
    if isinstance(event, yaml.ScalarEvent):
        return _scalar(event)
    if depth > _DEEPEST:
        raise _problem(event, "it is nested too deeply")
    items = []
    while not isinstance(item := next(events), yaml.CollectionEndEvent):
        items.append((item, _build(item, events, depth + 1)))
    if isinstance(event, yaml.SequenceStartEvent):
        return [value for _, value in items]
    mapping: dict[str, Any] = {}
    for (key_event, key), (_, value) in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key, str):
            raise _problem(key_event, "a name must be plain text")
        if mapping.setdefault(key, value) != value:
            raise _problem(key_event, f"{key[:80]} is given twice, so keep one")
    return mapping


def _scalar(event: Any) -> str:
    text: str = event.value
    if "\ufffd" in text:
        raise _problem(event, "a character is not UTF-8, so save the file as UTF-8")
    if event.style:
        return text
    return "" if text in _NULLS else text.strip(_CURLY_QUOTES)


def _problem(event: Any, text: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=text, problem_mark=event.start_mark)
