"""Tables as a notebook's output, in a form for each format that it may be exported to."""

from collections.abc import Sequence

from pdhet.caller import collecting_warnings
from pdhet.render import latex, plain
from pdhet.render.grid import Grid


def mime_bundle(tables: Sequence[Grid]) -> dict[str, str]:
    """A browser shows the HTML, and a LaTeX export the LaTeX. Other exports take the text."""
    # Most notebooks are never exported, so what pdflatex could not print is no cause for a warning.
    with collecting_warnings():
        as_latex = "".join(map(latex.in_running_text, tables))
    return {
        "text/html": "".join(map(plain.as_html, tables)),
        "text/latex": as_latex,
        "text/plain": "".join(map(plain.as_text, tables)).rstrip("\n"),
    }
