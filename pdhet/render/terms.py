"""A formula's terms as a reader sees them: under the user's labels, and with their meaning kept.

Results keep a term as text, such as "C(kids)[T.2]:I(x - w)" or "age (missing)", so it is taken
apart here: into factors, each of which is a column or an expression, with any dummy's level.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

#: Ends the name of the dummy that marks a covariate's gaps.
MISSING = " (missing)"

_QUOTED = r"""(?<!\w)'[^']*'|(?<!\w)"[^"]*"|`[^`]*`"""
# Formulas are stored with a space on each side of an operator, which tells "a - b" from "pre-test".
_OPERATOR = re.compile(r" (?:[-+*/%&|^<>]|\*\*|//|[<>=!]=) ")
_CALL = re.compile(r"[\w.]+\(_*\)(?:\.\w+(?:\(_*\))?)*")
_WRAPPER = re.compile(r"([CIQ])\(_+\)")
_DUMMY = re.compile(r"(.*\S)\[_+\]")
#: Starts the level in a column of contrasts other than dummies, as in "[S.north]" or "[.L]".
_OTHER_CODING = re.compile(r"[SHD]?\.")
#: A column's name may hold spaces. A function, an attribute or a keyword is no column.
_TOKEN = re.compile(_QUOTED + r"|(?<![\w.])[^\W\d]\w*(?: \w+)*(?![\w(]|=[^=])")


def _outline(text: str) -> str:
    """The text with underscores in place of whatever is inside brackets or quotes."""
    unquoted = re.sub(_QUOTED, lambda quoted: "_" * len(quoted[0]), text)
    outline = []
    depth = 0
    for character in unquoted:
        if character in ")]}":
            depth -= 1
        outline.append("_" if depth > 0 else character)
        if character in "([{":
            depth += 1
    return "".join(outline)


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at the regular expression `separator`, except inside brackets or quotes."""
    parts = []
    start = 0
    for match in re.finditer(separator, _outline(text)):
        parts.append(text[start : match.start()])
        start = match.end()
    return [*parts, text[start:]]


def factors_of(term: str) -> list[str]:
    """The factors of a product such as "a:b". A colon beside a space is part of a name."""
    return split_outside_brackets(term, r"(?<=\S):(?=\S)")


def _wrapper(factor: str) -> str | None:
    """The letter of the C(), I() or Q() that encloses the whole factor, if one does."""
    match = _WRAPPER.fullmatch(_outline(factor))
    return match[1] if match else None


def is_marked_as_categories(factor: str) -> bool:
    return _wrapper(factor) == "C"


def unwrapped(factor: str) -> str:
    """What is inside C(), I(), Q() or backticks, without any choice of coding."""
    if re.fullmatch(r"`[^`]*`", factor):
        return factor[1:-1]
    wrapper = _wrapper(factor)
    if wrapper is None:
        return factor
    inside = split_outside_brackets(factor[2:-1], ",")[0]
    return inside.strip("'\"") if wrapper == "Q" else unwrapped(inside)


def _has_operator(text: str) -> bool:
    return bool(_OPERATOR.search(_outline(text)))


def _as_operand(text: str) -> str:
    return f"({text})" if _has_operator(text) else text


class TermWriter(NamedTuple):
    """Writes a term for a reader: "C(kids)[T.2]:age" may become "Children: 2 × Age"."""

    #: A key's label, or else the key itself.
    label: Callable[[str], str]
    #: The same for a level, given its column.
    level_label: Callable[[str, str], str]
    #: Whether even a factor without a label loses the formula's own syntax.
    in_prose: bool = False

    def term(self, term: str) -> str:
        if self.label(term) != term:
            return self.label(term)
        if term.endswith(MISSING):
            return self._operand(term.removesuffix(MISSING)) + MISSING
        factors = factors_of(term)
        if len(factors) == 1:
            return self._factor(term)
        sign = " × " if any(map(self._is_labelled, factors)) else ":"
        return sign.join(map(self._operand, factors))

    def _operand(self, factor: str) -> str:
        """A factor of a product, in parentheses if it holds an operator."""
        if self.label(factor) != factor:
            return self.label(factor)
        return _as_operand(self._factor(factor))

    def _factor(self, factor: str) -> str:
        return self._in_words(factor) if self.in_prose or self._is_labelled(factor) else factor

    def _is_labelled(self, factor: str) -> bool:
        """Whether any of the user's labels applies inside the factor."""
        return self._in_words(factor) != _UNLABELLED._in_words(factor)

    def _in_words(self, factor: str) -> str:
        """The factor with its labels, and without the formula's own syntax."""
        if self.label(factor) != factor:
            return self.label(factor)
        if dummy := _DUMMY.fullmatch(_outline(factor)):
            end = dummy.end(1)
            return self._dummy(factor[:end], factor[end + 1 : -1])
        if unwrapped(factor) != factor:
            return self._in_words(unwrapped(factor))
        if _has_operator(factor) or _CALL.fullmatch(_outline(factor)):
            return self._expression(factor)
        return factor

    def _dummy(self, column: str, level: str) -> str:
        """A dummy as "column: level". A spline's or a contrast's column keeps its brackets."""
        is_spline = _CALL.fullmatch(_outline(column)) and _wrapper(column) is None
        name = self._in_words(column)
        if is_spline or _OTHER_CODING.match(level):
            return f"{name}[{level}]"
        # A column of whole numbers has levels such as "2.0".
        level = re.sub(r"^(-?\d+)\.0$", r"\1", level.removeprefix("T."))
        return f"{name}: {self.level_label(column, level)}"

    def _expression(self, expression: str) -> str:
        """Code such as "np.log(x)**2" as "log(x)^2", with each column's label."""

        def token(match: re.Match[str]) -> str:
            if match[0][0] in "'\"":
                return match[0]
            column = match[0].strip("`")
            return _as_operand(self.label(column))

        # Only the syntax between quotes is rewritten, and labels go in last, so text stays text.
        syntax = re.compile(_QUOTED + r"|(?<![\w.])np\.|(?<![\w.])I(?=\()|\*\*")
        plain = {"np.": "", "I": "", "**": "^"}
        simplified = syntax.sub(lambda match: plain.get(match[0], match[0]), expression)
        return _TOKEN.sub(token, simplified)


_UNLABELLED = TermWriter(str, lambda column, level: level)
