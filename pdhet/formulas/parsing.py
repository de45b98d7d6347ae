"""The parts of `outcomes ~ treatment | covariates`, as formulaic parses them."""

import keyword
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

from formulaic import Formula, SimpleFormula
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from pdhet.errors import HetError
from pdhet.formulas.expansion import check_expansion, check_powers

_STRING_OR_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|([^\W\d]\w*)""")
_ENCODED = re.compile(r"(?<!\w)_pdhet_column_((?:[0-9a-f]{2})*)_(?!\w)")
_DECORATION = re.compile(r"\x1b\[[0-9;]*m|[⧛⧚]")


class Factor(NamedTuple):
    """A column's name or a Python expression, with awkward names encoded."""

    code: str
    is_name: bool

    @property
    def text(self) -> str:
        return decode(self.code, "{}" if self.is_name else "`{}`")


Term: TypeAlias = tuple[Factor, ...]


@dataclass(frozen=True)
class Parts:
    outcomes: tuple[Factor, ...]
    #: Several factors make each of their cells an arm.
    treatment: Term
    covariates: tuple[Term, ...]
    has_dot: bool


def encode(name: str) -> str:
    """An identifier that stands for any name. formulaic's own quoting fails on some."""
    return f"_pdhet_column_{name.encode(errors='surrogatepass').hex()}_"


def is_encoded(name: str) -> bool:
    return bool(_ENCODED.fullmatch(name))


def decode(code: str, template: str = "{}") -> str:
    def name(match: re.Match[str]) -> str:
        return template.format(bytes.fromhex(match[1]).decode(errors="surrogatepass"))

    return _ENCODED.sub(name, code)


def quote(name: str) -> str:
    plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
    return name if plain and _survives(name) else encode(name)


def _survives(name: str) -> bool:
    """Python normalizes identifiers, so that the micro sign would become a Greek letter."""
    return unicodedata.is_normalized("NFKC", name) and not _ENCODED.search(name)


def _encoded(text: str) -> str:
    def replacement(match: re.Match[str]) -> str:
        if match[2] is not None:
            return f" {quote(match[2])} "
        return match[0] if match[1] or _survives(match[3]) else encode(match[3])

    return _STRING_OR_NAME.sub(replacement, text)


def _tokens(code: str) -> list[str]:
    """Adjacent operators, which formulaic reads as one token, are split."""
    return [
        piece
        for token in tokenize(code)
        for piece in (
            re.findall(r"\*\*|\S", token.token)
            if token.kind is Token.Kind.OPERATOR
            else [token.token]
        )
    ]


def _parse(text: str, available: Sequence[str] = ()) -> tuple[Any, list[str]]:
    """formulaic's structure, and the tokens that it came from."""
    context = {"__formulaic_variables_available__": [quote(name) for name in available]}
    try:
        tokens = _tokens(code := _encoded(text))
        check_expansion(tokens, len(available))
        check_powers([decode(token, "`{}`") for token in tokens])
        return Formula.from_spec(code, context=context), tokens
    except HetError:
        raise
    except Exception as error:
        reason = decode(_DECORATION.sub("", str(error)).split("\n")[0], "`{}`")
        raise HetError(
            f"Cannot read {text!r}: {reason} A formula looks like 'y ~ D | x1 + x2', with "
            "backticks around names that hold spaces or symbols."
        ) from None


def _terms(formula: Any) -> tuple[Term, ...]:
    terms = (
        tuple(
            Factor(factor.expr, factor.eval_method.value == "lookup")
            for factor in term.factors
            if factor.eval_method.value != "literal"
        )
        for term in formula
    )
    return tuple(term for term in terms if term)


def _written(terms: Sequence[Term]) -> str:
    return " + ".join(":".join(decode(f.code, "`{}`") for f in term) for term in terms)


@lru_cache(maxsize=256)
def parse_formula(text: str, available: tuple[str, ...] = ()) -> Parts:
    """`available` is what a dot among the covariates stands for."""
    formula, tokens = _parse(text, available)
    if "~" not in tokens:
        raise HetError(f"The formula {text!r} has no '~'. Write 'y ~ D' or 'y ~ D | x1 + x2'.")
    if isinstance(formula, SimpleFormula):
        left, right = (), formula
    else:
        left, right = (formula.lhs, formula.rhs) if "lhs" in formula else ((), formula.root)
    sides = [_terms(side) for side in (right if isinstance(right, tuple) else (right,))]
    before = tokens[: tokens.index("~")]
    if any(token in ("-", "*", ":", "/", "|", "**", "^", ".", "%") for token in before):
        written = decode(" ".join(before), "`{}`")
        raise HetError(
            f"The left side of {text!r} must be outcomes joined by '+'. "
            f"For one computed outcome, write 'I({written}) ~ ...'."
        )
    outcomes = _terms(left)
    if not sides[0]:
        raise HetError(f"The formula {text!r} names no treatment. Write 'y ~ D'.")
    if len(sides) > 2 or len(sides[0]) > 1:
        treatment = sides[0][0][0]
        others = (tuple(f for f in term if f != treatment) for side in sides for term in side)
        covariates = _written([term for term in dict.fromkeys(others) if term])
        meant = f"{_written(outcomes)} ~ {_written([(treatment,)])} | {covariates}".strip()
        raise HetError(
            f"The right side of {text!r} takes one treatment, then one '|' and the covariates "
            f"that the effect may vary with. Did you mean {meant!r}? Terms that only absorb "
            "noise go in controls=, and fixed effects of the design in strata=. For a factorial "
            "treatment, write a:b."
        )
    covariates_given = sides[1] if len(sides) == 2 else ()
    return Parts(tuple(t[0] for t in outcomes), sides[0][0], covariates_given, "." in tokens)


@lru_cache(maxsize=256)
def parse_terms(text: str, argument: str) -> tuple[Term, ...]:
    formula, tokens = _parse(text)
    if {"~", "|", "."} & set(tokens):
        raise HetError(f"{argument} takes terms such as 'x1 + C(x2)', without '~', '|' or '.'.")
    return _terms(formula)


def parse_outcome(text: str, argument: str) -> Factor:
    try:
        formula, tokens = _parse(text)
    except HetError:
        tokens = []
    if len(tokens) != 1:
        raise HetError(
            f"{argument} has {text!r}, which is neither a column nor one expression such as "
            f"'np.sqrt(y)' or 'I({text})'."
        )
    terms = _terms(formula)
    return terms[0][0] if terms else Factor(encode(text), True)
