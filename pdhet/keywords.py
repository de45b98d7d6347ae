"""Keywords declared once, in a `TypedDict`, and shown in full by every function that takes them."""

import difflib
import functools
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar, get_args

from pdhet.errors import UnknownKeywordError

P = ParamSpec("P")
R = TypeVar("R")

_PLACEHOLDER = re.compile(r"^( *)\*\*options\n(?:\1 +.*\n)*", re.MULTILINE)
#: Those that each function so far can use, for a refusal to say which call would take a keyword.
_KEYWORDS: dict[str, list[str]] = {}


class Keyword(NamedTuple):
    """Annotates a key of the `TypedDict`."""

    default: Any
    #: Its entry under Parameters: the type on the first line, and the meaning below.
    doc: str = ""
    #: The functions that share the keyword only in order to say why they cannot use it.
    refused_by: tuple[str, ...] = ()


def defaults(declared: Any) -> dict[str, Any]:
    return {name: get_args(hint)[1].default for name, hint in declared.__annotations__.items()}


def spelled_out(function: Callable[P, R]) -> Callable[P, R]:
    """Puts each keyword of `**options: Unpack[...]` in the signature and in the docstring.

    The function still gets only the keywords that were passed.
    """
    signature = inspect.signature(function)
    *parameters, options = signature.parameters.values()
    entries = []
    refused = set()
    for name, hint in get_args(options.annotation)[0].__annotations__.items():
        kind, keyword = get_args(hint)
        if function.__name__ in keyword.refused_by:
            refused.add(name)
        if name not in signature.parameters:
            only = inspect.Parameter.KEYWORD_ONLY
            parameters.append(
                inspect.Parameter(name, only, default=keyword.default, annotation=kind)
            )
            first, _, rest = inspect.cleandoc(keyword.doc).partition("\n")
            entries += [f"{name} : {first}\n{textwrap.indent(rest, '    ')}\n"] if first else []
    known = [parameter.name for parameter in parameters if parameter.name != "self"]

    _KEYWORDS[function.__qualname__] = [name for name in known if name not in refused]

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        for name in keywords:
            if name not in known:
                raise _unknown(name, _KEYWORDS[function.__qualname__], function.__name__)
        return function(*args, **keywords)

    checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    if entries and function.__doc__:
        checked.__doc__ = _PLACEHOLDER.sub(
            lambda match: textwrap.indent("".join(entries), match[1]), function.__doc__
        )
    return checked


def _unknown(name: str, known: list[str], call: str) -> UnknownKeywordError:
    if others := [
        other for other, takes in _KEYWORDS.items() if name in takes and "." not in other
    ]:
        return UnknownKeywordError(
            f"{name}= is not an argument of {call}. It is one of {', '.join(sorted(others))}, and "
            f"{call} takes {', '.join(known)}."
        )
    close = difflib.get_close_matches(name.lower(), known, 1) or [_OTHER_LIBRARIES.get(name, "")]
    hint = f"Did you mean {close[0]}=?" if close[0] in known else f"It takes {', '.join(known)}."
    return UnknownKeywordError(f"{name}= is not an argument of {call}. {hint}")


_OTHER_LIBRARIES = {
    **dict.fromkeys(("seed", "random_state"), "rng"),
    **dict.fromkeys(("B", "reps", "n_perm", "n_permutations"), "n_resamples"),
    **dict.fromkeys(("block", "blocks"), "strata"),
}
