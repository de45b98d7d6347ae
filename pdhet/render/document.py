"""Headings, paragraphs, tables and figures as one document, in LaTeX, Markdown or HTML."""

import base64
import html
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from pdhet.render import latex, plain
from pdhet.render.grid import Grid, one_line
from pdhet.render.latex_text import escape
from pdhet.render.summary import PathLike


class Heading(NamedTuple):
    text: str
    level: int = 1


class Paragraph(NamedTuple):
    text: str


class References(NamedTuple):
    entries: list[str]


class Figure(NamedTuple):
    caption: str
    #: Draws it on a new figure, and returns the axes.
    draw: Callable[[], Any]


Block: TypeAlias = Heading | Paragraph | References | Figure | Grid

_NO_MATPLOTLIB = "The figures are left out, because matplotlib is not installed."
_NO_PATH = "The figures are left out, because they need a path to be written beside."


def _drawable(blocks: Sequence[Block], has_place: bool) -> Iterator[Block]:
    """The blocks, with one sentence for all the figures if they cannot be drawn or kept."""
    has_matplotlib = find_spec("matplotlib") is not None
    is_said = False
    for block in blocks:
        if not isinstance(block, Figure) or (has_matplotlib and has_place):
            yield block
        elif not is_said:
            is_said = True
            yield Paragraph(_NO_PATH if has_matplotlib else _NO_MATPLOTLIB)


def _picture(figure: Figure, file_format: str) -> bytes:
    import matplotlib.pyplot as plt

    drawn = figure.draw().figure
    try:
        buffer = io.BytesIO()
        drawn.savefig(buffer, format=file_format, dpi=150)
        return buffer.getvalue()
    finally:
        plt.close(drawn)


def _written(figure: Figure, number: int, path: PathLike, file_format: str) -> str:
    """Write the figure beside `path`, and return its file's name, which any format can quote."""
    assert path is not None
    stem = re.sub(r"[^A-Za-z0-9-]+", "-", Path(path).stem)
    name = f"{stem}-figure-{number}.{file_format}"
    Path(path).with_name(name).write_bytes(_picture(figure, file_format))
    return name


def as_latex(blocks: Sequence[Block], path: PathLike, standalone: bool) -> str:
    parts: list[str] = []
    n_figures = 0
    for block in _drawable(blocks, has_place=path is not None):
        if isinstance(block, Heading):
            command = "section" if block.level == 1 else "subsection*"
            # The tables and figures come before the text that follows them.
            if block.level > 1 and n_figures and "clearpage" not in "".join(parts):
                parts.append(r"\clearpage")
            parts.append(rf"\{command}{{{escape(block.text)}}}")
        elif isinstance(block, Paragraph):
            parts.append(escape(block.text))
        elif isinstance(block, References):
            parts += [rf"\noindent\hangindent=1.5em {escape(entry)}" for entry in block.entries]
        elif isinstance(block, Figure):
            n_figures += 1
            name = _written(block, n_figures, path, "pdf")
            size = r"width=0.85\linewidth,height=0.8\textheight,keepaspectratio"
            lines = [r"\begin{figure}[htbp]", r"\centering", rf"\includegraphics[{size}]{{{name}}}"]
            parts.append(
                "\n".join([*lines, rf"\caption{{{escape(block.caption)}}}", r"\end{figure}"])
            )
        else:
            parts.append(latex.environment(block, standalone))
    body = "\n\n".join(parts)
    if standalone:
        return latex.document(body, "booktabs,longtable,graphicx")
    return f"% Needs the packages booktabs, longtable and graphicx.\n{body}\n"


def as_markdown(blocks: Sequence[Block], path: PathLike) -> str:
    parts = []
    n_figures = 0
    for block in _drawable(blocks, has_place=path is not None):
        if isinstance(block, Heading):
            parts.append(f"{'#' * (1 + block.level)} {plain.markdown_paragraph(block.text)}")
        elif isinstance(block, Paragraph):
            parts.append(plain.markdown_paragraph(block.text))
        elif isinstance(block, References):
            parts += map(plain.markdown_paragraph, block.entries)
        elif isinstance(block, Figure):
            n_figures += 1
            caption = plain.markdown_paragraph(block.caption)
            parts.append(f"![{caption}]({_written(block, n_figures, path, 'png')})")
        else:
            parts.append(plain.as_markdown(block).rstrip("\n"))
    return "\n\n".join(parts) + "\n"


def as_html(blocks: Sequence[Block]) -> str:
    """An element with its own styles, for a page or a notebook."""

    def text(words: str) -> str:
        return html.escape(one_line(words))

    # The last two classes keep a notebook's MathJax away from dollar signs in labels.
    parts = [_STYLE, '<article class="pdhet-section tex2jax_ignore mathjax_ignore">']
    for block in _drawable(blocks, has_place=True):
        if isinstance(block, Heading):
            parts.append(f"<h{block.level}>{text(block.text)}</h{block.level}>")
        elif isinstance(block, Paragraph):
            parts.append(f"<p>{text(block.text)}</p>")
        elif isinstance(block, References):
            parts += [f'<p class="reference">{text(entry)}</p>' for entry in block.entries]
        elif isinstance(block, Figure):
            source = (
                "data:image/svg+xml;base64," + base64.b64encode(_picture(block, "svg")).decode()
            )
            caption = text(block.caption)
            image = f'<img src="{source}" alt="{caption}">'
            parts.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
        else:
            parts.append(_html_table(block))
    return "\n".join([*parts, "</article>"]) + "\n"


def _html_table(table: Grid) -> str:
    """A wide table scrolls by itself on a narrow screen, while its notes wrap below it."""
    bare = plain.as_html(replace(table, notes=[]))
    notes = html.escape(one_line(" ".join(table.notes)))
    return f'<div class="table"><div class="wide">{bare}</div><p class="notes">{notes}</p></div>'


def as_page(blocks: Sequence[Block], title: str) -> str:
    lines = [
        "<!doctype html>",
        '<html lang="en">',
        '<head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(title)}</title></head>",
        f"<body>{as_html(blocks)}</body>",
        "</html>",
    ]
    return "\n".join(lines) + "\n"


_STYLE = """<style>
.pdhet-section { max-width: 50rem; margin: 0 auto; padding: 0 0.5rem; line-height: 1.5;
  font-family: Georgia, serif; overflow-wrap: break-word; }
.pdhet-section h1 { font-size: 1.5rem; line-height: 1.2; }
.pdhet-section h2 { font-size: 1.15rem; }
.pdhet-section .table, .pdhet-section figure { margin: 1.5rem 0; }
.pdhet-section .wide { overflow-x: auto; }
.pdhet-section table { width: 100%; border-collapse: collapse; font-size: 0.85rem;
  font-family: system-ui, sans-serif; font-variant-numeric: tabular-nums; }
.pdhet-section caption { text-align: left; font-weight: bold; padding-bottom: 0.3rem; }
.pdhet-section thead { border-top: 2px solid; border-bottom: 1px solid; }
.pdhet-section tbody { border-bottom: 2px solid; }
.pdhet-section th, .pdhet-section td { padding: 0.15rem 0.4rem; }
.pdhet-section td:not(:first-child) { white-space: nowrap; }
.pdhet-section img { display: block; max-width: 100%; margin: 0 auto; }
.pdhet-section .notes, .pdhet-section figcaption { font-size: 0.85rem; margin-top: 0.4rem; }
.pdhet-section .reference { margin: 0.3rem 0 0.3rem 1.5rem; text-indent: -1.5rem; }
@media print {
  .pdhet-section { font-size: 11pt; }
  .pdhet-section table { font-size: 8.5pt; }
  .pdhet-section .wide { overflow: visible; }
  .pdhet-section figure, .pdhet-section tr { break-inside: avoid; }
  .pdhet-section img { max-height: 21cm; }
  .pdhet-section h2, .pdhet-section caption { break-after: avoid; }
}
</style>"""
