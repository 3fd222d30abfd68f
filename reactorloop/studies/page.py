"""One HTML file that needs nothing else. Text becomes markup only by way of an escape."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

from reactor_core.files import write_text

Figure = dict[str, Any]
"""The `data` and `layout` that plotly.js takes."""


class Html(str):
    """Markup, as opposed to text."""


class Tile(NamedTuple):
    label: str
    value: str


def element(tag: str, *children: str, kind: str = "") -> Html:
    content = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    attributes = f' class="{escape(kind)}"' if kind else ""
    return Html(f"<{tag}{attributes}>{content}</{tag}>")


def section(title: str, *children: str) -> Html:
    return element("section", element("h2", title), *children)


def note(text: str) -> Html:
    return element("p", text, kind="note")


def badge(text: str, is_good: bool) -> Html:
    return element("span", text, kind="badge good" if is_good else "badge bad")


def tiles(*entries: Tile) -> Html:
    each = (element("div", element("dt", label), element("dd", value)) for label, value in entries)
    return element("dl", *each, kind="tiles")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> Html:
    head = element("tr", *(element("th", title) for title in header))
    body = (element("tr", *(element("td", cell) for cell in row)) for row in rows)
    whole = element("table", element("thead", head), element("tbody", *body), kind=kind)
    return element("div", whole, kind="scroll")


def plot(figure: Figure) -> Html:
    # With no "<" in it, no text can end the script element.
    data = json.dumps(figure, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return element("div", Html(f'<script type="application/json">{data}</script>'), kind="plot")


def write_page(path: str | Path, title: str, subtitle: str, parts: Iterable[Html]) -> None:
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    plotly = resources.files("plotly").joinpath("package_data", "plotly.min.js")
    page = Template(template).substitute(
        title=escape(title),
        subtitle=escape(subtitle),
        body="\n".join(parts),
        plotly=plotly.read_text(encoding="utf-8"),
    )
    # A file's name need not be UTF-8. It is shown as the terminal shows it.
    write_text(Path(path), page.encode(errors="backslashreplace").decode())
