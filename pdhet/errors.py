"""The package's errors and warnings."""


class HetError(ValueError):
    """Input that pdhet refuses. The message names the cause and the remedy."""


class UntestableError(HetError):
    """One outcome cannot be tested. Among several, its row is NaN with this reason."""

    def about(self, outcome: object) -> "UntestableError":
        return UntestableError(f"Cannot test {outcome!r}: {self}.")


class UnknownKeywordError(HetError, TypeError):
    """A keyword that the call does not have."""


class MissingExtraError(HetError, ImportError):
    """An optional dependency is not installed."""


class HetWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


def missing_extra(extra: str, package: str) -> MissingExtraError:
    return MissingExtraError(
        f"This needs {package}, which comes with pdhet's '{extra}' extra: "
        f'run pip install ".[{extra}]" in a clone of pdhet, or pip install {package}.'
    )
