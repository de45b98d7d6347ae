"""Lists and counts in running text."""

from collections.abc import Iterable


def listed(items: Iterable[str], most: int = 12) -> str:
    items = list(items)
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"
