"""A small HTML builder. Strings are escaped unless they are `Markup`, which only `tag` makes."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path

_NOTHING_EXTERNAL = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Markup(str):
    """Text that is already HTML or SVG."""


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. `class_` and `stroke_width` are written as `class` and `stroke-width`."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(_text(value))}"'
        for key, value in attributes.items()
    )
    inner = "".join(c if isinstance(c, Markup) else escape(_text(c)) for c in children)
    return Markup(f"<{name}{written}>{inner}</{name}>")


def _text(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def page(title: str, subtitle: str, *parts: Markup) -> str:
    """A page that may load nothing and run nothing."""
    policy = f'<meta http-equiv="Content-Security-Policy" content="{_NOTHING_EXTERNAL}">'
    return document(title, Markup(policy), [tag("p", subtitle)], parts)


def document(title: str, head: Markup, banner: Iterable[Markup], parts: Iterable[Markup]) -> str:
    style = (resources.files(__package__) / "style.css").read_text(encoding="utf-8")
    header = tag("header", tag("div", _emblem(), tag("h1", title), *banner))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'{tag("title", title)}<link rel="icon" href="data:,"><style>{style}</style>{head}</head>'
        f"{tag('body', header, tag('main', *parts))}</html>\n"
    )


def _emblem() -> Markup:
    """Five hops."""
    hops = (
        tag("rect", x=7 * n, y=y, width=6, height=5, rx=1, class_=f"fill {tone}")
        for n, (y, tone) in enumerate(zip((12, 0, 18, 6, 12), ("sky", "orange") * 3, strict=False))
    )
    return tag("svg", *hops, viewBox="0 0 34 23", aria_hidden="true")


def section(title: str, *parts: Markup) -> Markup:
    return tag("section", tag("h2", title), *parts)


def row(*parts: Markup) -> Markup:
    """Parts side by side, wrapping on a narrow screen."""
    return tag("div", *parts, class_="row")


def tile(value: str, label: str) -> Markup:
    return tag("div", tag("b", value), label, class_="tile")


def table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> Markup:
    head = tag("tr", *(tag("th", column) for column in columns))
    body = (tag("tr", *(tag("td", cell) for cell in cells)) for cells in rows)
    return tag("table", tag("thead", head), tag("tbody", *body))


def note(*text: object) -> Markup:
    return tag("p", *text, class_="note")


def empty(text: str) -> Markup:
    """What stands in for a picture of nothing."""
    return tag("p", text, class_="empty")


def image(png: Path, label: str, style: str = "width: 100%") -> Markup:
    source = f"data:image/png;base64,{base64.b64encode(png.read_bytes()).decode()}"
    return tag("img", src=source, alt=label, style=style)


def drawing(label: str, width: float, height: float, *shapes: Markup) -> Markup:
    """An inline SVG that scales to its column."""
    return tag("svg", *shapes, viewBox=f"0 0 {width:g} {height:g}", role="img", aria_label=label)


def figure(caption: str, width: float, height: float, *shapes: Markup) -> Markup:
    return tag("figure", tag("figcaption", caption), drawing(caption, width, height, *shapes))
