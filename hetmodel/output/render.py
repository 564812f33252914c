"""Tables and summaries as text, Markdown, LaTeX and HTML. Users' text stays text in each."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

WIDTH = 100


def number(value: float, digits: int = 4) -> str:
    """A value to `digits` significant figures, without an exponent at everyday sizes."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "inf" if value > 0 else "-inf"
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def digits_for(*values: float, least: int = 3) -> int:
    """Enough significant figures to tell these values apart."""
    finite = [value for value in values if math.isfinite(value)]
    spread = max(finite, default=0.0) - min(finite, default=0.0)
    if spread == 0:
        return least
    return min(max(least, 2 + math.ceil(math.log10(max(map(abs, finite)) / spread))), 12)


def with_error(value: float, error: float) -> str:
    """Such as "0.9480 (0.0022)": to the second figure of the error."""
    if not (math.isfinite(value) and 1e-7 < error < 1e7):
        return number(value) + (f" ({number(error, 2)})" if math.isfinite(value + error) else "")
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:z.{decimals}f} ({error:.{decimals}f})"


def percent(value: float) -> str:
    return f"{100 * value:.1f}%" if math.isfinite(value) else "n/a"


def chance(p: float) -> str:
    """A probability or a share that a model gives, which is never quite 0 or 100%."""
    if math.isnan(p):
        return "not estimable"
    return "over 99.9%" if p > 0.999 else "under 0.1%" if p < 0.001 else percent(p)


def p_value(p: float) -> str:
    if math.isnan(p):
        return "no p-value"
    return "p < 0.0001" if p < 1e-4 else f"p = {number(p, 2)}"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def level_text(level: float) -> str:
    return f"{100 * level:g}%"


@dataclass(frozen=True)
class Grid:
    """A table of text that is already formatted."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @classmethod
    def of(cls, frame: Any, decimals: int | None = None) -> Grid:
        """From a DataFrame; a named index becomes the first column."""
        frame = frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame
        columns = [_cells(str(name), x.tolist(), decimals) for name, x in frame.items()]
        return cls(
            [str(name) for name in frame.columns], [list(x) for x in zip(*columns, strict=True)]
        )

    def numeric(self) -> list[bool]:
        pattern = re.compile(r"([-+\[<]?(\d|inf)[-+\d.e%,\[\]() infto]*|n/a|)$")
        return [
            at > 0 and all(pattern.match(row[at]) for row in self.rows)
            for at in range(len(self.header))
        ]

    def text(self) -> str:
        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(len(row[at]) for row in rows) for at in range(len(self.header))]
        aligns = [str.rjust if numeric else str.ljust for numeric in self.numeric()]
        lines = (
            "  ".join(
                align(cell, width) for cell, width, align in zip(row, widths, aligns, strict=True)
            )
            for row in rows
        )
        return "\n".join(line.rstrip() for line in lines)

    def markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            escaped = (re.sub(r"([\\`*_|<>\[\]$&~])", r"\\\1", printable(c)) for c in cells)
            return f"| {' | '.join(escaped)} |"

        rule = "|" + "|".join(" ---: " if right else " --- " for right in self.numeric()) + "|"
        return "\n".join([line(self.header), rule, *map(line, self.rows)]) + "\n"

    def latex(self) -> str:
        """A tabular that needs the booktabs package."""

        def line(cells: Sequence[str]) -> str:
            text = " & ".join(printable(cell).translate(_LATEX) for cell in cells) + r" \\"
            return "{}" + text if text.startswith(("[", "*")) else text

        columns = "".join("r" if right else "l" for right in self.numeric())
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", line(self.header), r"\midrule"]
        return "\n".join([*lines, *map(line, self.rows), r"\bottomrule", r"\end{tabular}"]) + "\n"

    def html(self) -> str:
        styles = [f' class="{"number" if right else "text"}"' for right in self.numeric()]

        def line(cells: Sequence[str], tag: str) -> str:
            parts = (
                f"<{tag}{s}>{html.escape(printable(c))}</{tag}>"
                for c, s in zip(cells, styles, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        body = "".join(line(row, "td") for row in self.rows)
        return f"<table><thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


_LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def printable(text: str) -> str:
    """Without control characters, which a terminal would obey and XML forbids."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def _cells(name: str, values: list[Any], decimals: int | None) -> list[str]:
    """A column of whole numbers has no decimals, and a p-value is never shown as 0."""
    floats = [x for x in values if isinstance(x, float) and math.isfinite(x)]
    if decimals is None or all(x.is_integer() for x in floats):
        return list(map(_cell, values))
    least = 10.0**-decimals

    def fixed(x: float) -> str:
        return f"<{least:.{decimals}f}" if name == "p" and x < least else f"{x:z.{decimals}f}"

    return [fixed(x) if isinstance(x, float) and abs(x) < 1e15 else _cell(x) for x in values]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return (
            ""
            if math.isnan(value)
            else f"{value:.0f}"
            if value.is_integer() and abs(value) < 1e7
            else number(value)
        )
    return "" if value is None else str(value)


@dataclass(frozen=True)
class Bullets:
    title: str
    items: Sequence[str]


Block = str | Grid | Bullets


class Summarised:
    """Prints its `blocks()`: as text at a prompt, and as HTML in a notebook."""

    def blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self.blocks())

    def _repr_html_(self) -> str:
        return in_notebook(self.blocks())


def in_notebook(blocks: Sequence[Block]) -> str:
    """The classes keep MathJax from reading dollar signs in labels as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{as_html(blocks)}</div>'


def _wrap(text: str, first: str = "") -> str:
    return textwrap.fill(
        printable(text), WIDTH, initial_indent=first, subsequent_indent="  ", break_on_hyphens=False
    )


def as_text(blocks: Sequence[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts.append("\n".join(map(_wrap, block.split("\n"))))
        elif isinstance(block, Grid):
            parts.append(block.text())
        elif block.items:
            parts.append("\n".join([block.title, *(_wrap(item, "- ") for item in block.items)]))
    return "\n\n".join(parts)


def as_html(blocks: Sequence[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts.append(f"<p>{html.escape(block).replace(chr(10), '<br>')}</p>")
        elif isinstance(block, Grid):
            parts.append(f'<div class="scroll">{block.html()}</div>')
        elif block.items:
            items = "".join(f"<li>{html.escape(printable(item))}</li>" for item in block.items)
            parts.append(f"<p><b>{html.escape(block.title)}</b></p><ul>{items}</ul>")
    return "\n".join(parts)
