"""A report's blocks, laid out as terminal text and as HTML."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

_WIDTH = 88


class Facts(NamedTuple):
    """Pairs of a name and a value."""

    pairs: Sequence[tuple[str, str]]


class Cells(NamedTuple):
    """A table whose first column holds labels."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = Facts | Cells | str


class Summary(str):
    """Text that shows itself without quotes in a terminal, and as tables in a notebook."""

    _html: str

    def __new__(cls, text: str, html: str = "") -> "Summary":
        summary = super().__new__(cls, text)
        summary._html = html
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def lay_out(title: str, blocks: Sequence[Block]) -> Summary:
    """The title and blocks in both forms. Every string is shown as text, never as markup."""
    text = "\n\n".join([_visible(title), *map(_text, blocks)])
    body = "".join([f"<p><strong>{_escape(title)}</strong></p>", *map(_html, blocks)])
    return Summary(text, f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>')


def number(value: float, digits: int = 4) -> str:
    """A number to some significant digits, or a dash where there is none."""
    if math.isnan(value):
        return "-"
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}"


def _text(block: Block) -> str:
    if isinstance(block, Facts):
        width = max(len(name) for name, _ in block.pairs) + 2
        return "\n".join(_wrap(value, name.ljust(width)) for name, value in block.pairs)
    if isinstance(block, str):
        return _wrap(block, "")
    rows = [[_visible(cell) for cell in row] for row in (block.header, *block.rows)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in rows
    ]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(
        _visible(text),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{_escape(block)}</p>"
    if isinstance(block, Facts):
        return f"<table>{''.join(_row(pair, 'td', 'left') for pair in block.pairs)}</table>"
    body = "".join(_row(row, "td", "right") for row in block.rows)
    return f"<table><thead>{_row(block.header, 'th', 'right')}</thead><tbody>{body}</tbody></table>"


def _row(cells: Sequence[str], tag: str, align: str) -> str:
    label, *rest = map(_escape, cells)
    values = "".join(f'<{tag} style="text-align:{align}">{cell}</{tag}>' for cell in rest)
    return f'<tr><th style="text-align:left">{label}</th>{values}</tr>'


def _escape(text: str) -> str:
    return html.escape(_visible(text))


def _visible(text: str) -> str:
    """The text with its control characters spelled out, so that a terminal does not obey them."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
