"""The parts that every report page is made of. Text is escaped unless it is `Html`."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

# Nothing may be fetched or run, whatever a name in the page says.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Markup that is safe to place in a page as it is."""


def join(parts: Iterable[object]) -> Html:
    """Markup as it is, and anything else as text."""
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def tag(name: str, *children: object, **attributes: object) -> Html:
    """An element. `class_` gives `class`, and `text_anchor` gives `text-anchor`."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    return Html(f"<{name}{listed}>{join(children)}</{name}>")


def page(title: str, subject: str, *sections: Html) -> str:
    """A whole file, which needs no other."""
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', f'{title}: {subject}' if subject else title)}<style>{style}</style>"
    )
    body = tag("main", tag("header", tag("b", title), " ", tag("code", subject)), *sections)
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'


def verdict(level: str, headline: str, details: Iterable[str]) -> Html:
    """What a reader needs first. `level` is good, fair or poor."""
    lines = (tag("p", detail) for detail in details)
    return tag("section", tag("h1", headline), *lines, class_=f"verdict {level}")


def figures(values: dict[str, str]) -> Html:
    """A row of large numbers with their labels."""
    tiles = (tag("div", tag("dt", label), tag("dd", value)) for label, value in values.items())
    return tag("dl", *tiles, class_="figures")


def section(title: str, *children: object) -> Html:
    """A titled part of the page."""
    return tag("section", tag("h2", title), *children)


def warnings_section(warnings: Sequence[str]) -> Html:
    """The warnings, or nothing if there are none."""
    items = tag("ul", *(tag("li", warning) for warning in warnings), class_="warnings")
    return section("Warnings", items) if warnings else Html()


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    """A table, which scrolls sideways on a narrow screen."""
    head = tag("tr", *(tag("th", heading) for heading in headings))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", head, *body), class_="table")


def key(label: str, background: str) -> Html:
    """One entry of a legend."""
    return tag("span", tag("i", style=f"background:{background}"), label, class_="key")


def css_colour(rgb: Iterable[float]) -> str:
    """`#rrggbb`."""
    return "#" + "".join(f"{round(channel):02x}" for channel in rgb)


def counted(count: int, noun: str) -> str:
    """For example `1 scan` or `1,200 scans`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
