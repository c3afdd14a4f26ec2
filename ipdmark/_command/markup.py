"""Self-contained web pages in one look. They are built as a tree, so that no text can become markup."""

from collections.abc import Iterable, Iterator, Sequence
from xml.etree.ElementTree import Element, tostring

from .._text.words import printable

Child = Element | str | None

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"  # the browser then loads nothing and runs nothing
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere; print-color-adjust: exact }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; border-bottom: 1px solid #d5dae1; break-after: avoid }
code { font: .85rem ui-monospace, monospace }
small, .note { color: #566070 }
.finding { font-size: 1.2rem; background: #eef3fa; border-left: 4px solid #2458a6; padding: .75rem 1rem }
.caution { background: #fff5df; border-left: 4px solid #b26b00; padding: .5rem 1rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .35rem .75rem .35rem 0; border-bottom: 1px solid #e8ebef }
th { font-size: .85rem; color: #566070; overflow-wrap: normal }"""


def node(name: str, /, *children: Child, **attributes: str) -> Element:
    """`name` may end in classes, as in "p.note". Control characters in text are spelled out, bidi's too."""
    name, *classes = name.split(".")
    element = Element(name, {"class": " ".join(classes), **attributes} if classes else attributes)
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + printable(child)
        elif child:
            element.text = (element.text or "") + printable(child)
    return element


def lines(*children: Child) -> Iterator[Child]:
    for number, line in enumerate(line for line in children if line is not None):
        yield from [node("br"), line] if number else [line]


def section(title: str, content: Sequence[Element]) -> list[Element]:
    return [node("h2", title), *content] if content else []


def table(headings: Sequence[str], rows: Iterable[Sequence[Sequence[Child]]], name: str = "table") -> Element:
    head = node("tr", *(node("th", heading) for heading in headings))
    return node(name, head, *(node("tr", *(node("td", *cell) for cell in row)) for row in rows))


def document(title: str, own_style: str, body: Element) -> str:
    style = Element("style")
    style.text = _STYLE + own_style
    head = node(
        "head",
        node("meta", charset="utf-8"),
        node("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        node("meta", name="viewport", content="width=device-width, initial-scale=1"),
        node("title", title),
        style,
    )
    return f"<!DOCTYPE html>\n{tostring(node('html', head, body, lang='en'), 'unicode', method='html')}\n"
