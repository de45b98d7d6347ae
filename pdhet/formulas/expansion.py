"""What a formula's operators expand to, judged from its tokens before anything is built."""

import math

from pdhet.errors import HetError
from pdhet.formulas.transforms import MAX_COLUMNS

#: Loosest first.
_LEVELS = (("~", "|", "+", "-"), ("*", "/"), (":",), ("**", "^"))


def _most_terms(tokens: list[str], dot: int, level: int = 0) -> int:
    """Consumes tokens, from the end of the list. An upper limit: repeated terms count again."""
    if level == len(_LEVELS):
        if not tokens or tokens[-1] in _LEVELS[0]:
            return 0
        token = tokens.pop()
        if token != "(":
            return max(dot, 1) if token == "." else 1
        count = _most_terms(tokens, dot)
        del tokens[-1:]
        return count
    count = _most_terms(tokens, dot, level + 1)
    while tokens and tokens[-1] in _LEVELS[level]:
        operator, following = tokens.pop(), tokens[-1] if tokens else ""
        other = _most_terms(tokens, dot, level + 1)
        if operator in _LEVELS[-1]:
            order = min(int(following) if following.isdigit() else 1, count, 20)
            count = sum(math.comb(count, k) for k in range(1, order + 1))
        elif operator == ":":
            count *= other
        elif operator != "-":
            count += other + count * other * (operator == "*")
    return count


def check_expansion(tokens: list[str], dot: int) -> None:
    """`dot` is how many columns a dot stands for."""
    right = tokens[tokens.index("~") + 1 :] if "~" in tokens else tokens
    count = _most_terms(right[::-1], dot)
    if count > max(8 * MAX_COLUMNS, dot + len(right)):
        raise HetError(
            f"The formula's interactions expand to as many as {count:,} terms; the limit is "
            f"{MAX_COLUMNS} columns. For two-way interactions alone, write (a + b + c)**2."
        )


def check_powers(tokens: list[str]) -> None:
    """Refuse a single term raised to a power, which would vanish without a word."""
    for k in range(tokens.index("~") + 2 if "~" in tokens else 1, len(tokens) - 1):
        bracketed = tokens[k - 1] == ")"
        base = tokens[k - 1 - bracketed]
        if tokens[k] in _LEVELS[-1] and base != "." and (not bracketed or tokens[k - 3] == "("):
            raise HetError(
                f"In a formula, {base}{tokens[k]}{tokens[k + 1]} means the interactions of {base} "
                f"with itself, which are just {base}. For the power, write "
                f"I({base}**{tokens[k + 1]})."
            )
