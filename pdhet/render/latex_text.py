"""Any text as LaTeX that prints it literally, with no package loaded."""

import re
import unicodedata

from pdhet.caller import warn
from pdhet.render.grid import one_line

_GREEK = [
    "alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda",
    "mu", "nu", "xi", "o", "pi", "rho", "varsigma", "sigma", "tau", "upsilon", "phi", "chi", "psi",
    "omega",
]  # fmt: skip
_CAPITAL_GREEK = [
    "A", "B", "Gamma", "Delta", "E", "Z", "H", "Theta", "I", "K", "Lambda", "M", "N", "Xi", "O",
    "Pi", "P", "_", "Sigma", "T", "Upsilon", "Phi", "X", "Psi", "Omega",
]  # fmt: skip
_MATH = {
    "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty", "√": "surd", "∑": "Sigma",
    "∆": "Delta", "∈": "in", "⇒": "Rightarrow", "↔": "leftrightarrow", "′": "prime", "∼": "sim",
}  # fmt: skip


def _math(name: str) -> str:
    return name if len(name) == 1 else rf"\ensuremath{{\{name}}}"


_SYMBOLS = {
    **{char: "\\" + char for char in "%&_#${}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "−": r"\ensuremath{-}",
    **{char: _math(name) for char, name in _MATH.items()},
    **{chr(0x3B1 + k): _math(name) for k, name in enumerate(_GREEK)},
    **{chr(0x391 + k): _math(name) for k, name in enumerate(_CAPITAL_GREEK) if name != "_"},
    **{chr(0x2080 + k): rf"\textsubscript{{{k}}}" for k in range(10)},
    # The default font encoding lacks these.
    **{char: rf"{{\fontencoding{{T1}}\selectfont {char}}}" for char in "«»‹›‚„ÐðÞþĐđĄąĘęĮįŲųŊŋ"},
}
_BUILT_IN = re.compile(r"[ -~\xa1-\u017eȘșȚț–—‘’“”†‡•…‰€™←↑→↓]")
_UNDEFINED = "ĦħĸĿŀŉŦŧ"


def _has_glyph(char: str) -> bool:
    return char in _SYMBOLS or (char not in _UNDEFINED and bool(_BUILT_IN.match(char)))


def escape(text: str) -> str:
    """The text as LaTeX. Warns of a character for which pdflatex has no glyph."""
    text = re.sub(r"\s", " ", unicodedata.normalize("NFC", one_line(text)))
    foreign = [char for char in text if not _has_glyph(char)]
    if foreign:
        warn(
            f"pdflatex has no glyph for {foreign[0]!r} in {text[:40]!r} unless your preamble sets "
            "one up. Compile with xelatex or lualatex, or change the text with labels=."
        )
    escaped = "".join(_SYMBOLS.get(char, char) for char in text)
    # Two hyphens would join into a dash.
    escaped = re.sub(r"-(?=-)", "-{}", escaped)
    # After \\ or a rule, a leading [ or * would be read as an argument.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*", "(")) else escaped


def reference_key(label: str) -> str:
    """A label is a key and not text: characters that would break \\ref become hyphens."""
    return re.sub(r"[^A-Za-z0-9:_./+ -]", "-", label)
