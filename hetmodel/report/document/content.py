"""A report's content, and its two forms: an HTML page that needs no network, and a Word file."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hetmodel.errors import UnavailableError
from hetmodel.output import office, render
from hetmodel.output.render import Block, Bullets
from hetmodel.report.plots import canvas

_DPI = 200


@dataclass
class Picture:
    figure: Any
    caption: str


@dataclass
class Section:
    key: str
    title: str
    parts: list[Block | Picture] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)  # sentences on what was done for it

    def say(self, *blocks: Block) -> None:
        self.parts += blocks

    def draw(self, caption: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        """Add a plot, or say why the data cannot give it."""
        try:
            with canvas.any_script():
                self.parts.append(Picture(canvas.figure_of(plot(*arguments, **options)), caption))
        except UnavailableError as error:
            self.say(f"Not drawn: {caption} {error}")


@dataclass
class Chapter:
    """One outcome, or the summary of several."""

    title: str
    subtitle: str
    finding: str = ""
    cautions: list[str] = field(default_factory=list)  # which limit the finding
    sections: list[Section] = field(default_factory=list)


def _html_part(part: Block | Picture) -> dict[str, Any]:
    if not isinstance(part, Picture):
        return {"html": render.as_html([part])}
    image = io.BytesIO()
    with canvas.any_script(), canvas.text_as_text():
        part.figure.savefig(
            image, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    width = round(part.figure.get_size_inches()[0] * 96)
    return {
        "svg": base64.b64encode(image.getvalue()).decode(),
        "caption": part.caption,
        "width": width,
    }


def as_page(chapters: list[Chapter]) -> bytes:
    import jinja2

    template = Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(template).render(chapters=chapters, rendered=_html_part)
    return page.encode(errors="replace")


def _pages(figure: Any, tallest: float) -> Iterator[bytes]:
    """The figure as PNG, in strips no taller than `tallest` inches, cut between its lines."""
    from matplotlib.image import imsave

    figure.set_dpi(min(_DPI, int(30_000 / max(figure.get_size_inches()))))
    with canvas.any_script():
        figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())
    most = int(tallest * figure.dpi)
    while len(pixels):
        cut = len(pixels)
        if cut > most:
            ink = (pixels[int(0.85 * most) : most, :, 0] < 250).sum(axis=1)
            cut = most - 1 - int(ink[::-1].argmin())
        imsave(image := io.BytesIO(), pixels[:cut], format="png")
        yield image.getvalue()
        pixels = pixels[cut:]


def as_word(chapters: list[Chapter]) -> bytes:
    document = office.Document(chapters[0].title)
    for at, chapter in enumerate(chapters):
        document.heading(chapter.title, 1, new_page=at > 0)
        document.paragraph(chapter.subtitle)
        if chapter.finding:
            document.paragraph(chapter.finding).runs[0].bold = True
        document.say([Bullets("Read that with these cautions", chapter.cautions)])
        for section in chapter.sections:
            document.heading(section.title, 2)
            for part in section.parts:
                if not isinstance(part, Picture):
                    document.say([part])
                    continue
                natural = part.figure.get_size_inches()[0]
                width = min(natural, document.width)
                *strips, last = _pages(part.figure, (document.height - 0.9) * natural / width)
                for strip in strips:
                    document.picture(strip, width)
                document.picture(last, width, part.caption)
    return document.content()
