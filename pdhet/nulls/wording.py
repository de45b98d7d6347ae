"""How results speak of a null hypothesis."""

from typing import NamedTuple

from pdhet.notes import Note


class Wording(NamedTuple):
    """The phrases of tables, summaries and `methods()`. The defaults are the additive null's."""

    #: What sets it apart from the additive null.
    names: tuple[str, ...] = ()
    #: The column whose effect it is about, if not the treatment; only some people are then moved.
    cause: str | None = None
    #: These fill in "the {effect} of D on y is {constant} for everyone{proviso}", and with
    #: covariates, "varies only with x, {linearly} in these terms".
    effect: str = "effect"
    constant: str = "the same"
    linearly: str = "linearly"
    proviso: str = ""
    #: Completes "effects vary" after a rejection.
    variation: str = ""
    #: The average effect's short and long headings, and the note that explains it.
    estimand: str = "ATE"
    estimand_title: str = "Average effect"
    estimator: str = "ATE is the {fit}average effect; its {error} standard error is in parentheses."
    #: What `moderators` gives for a group, and its column's heading.
    group_effect: str = "difference in means"
    group_heading: str = "Effect"
    #: The fields of a test that its table and `tidy()` gain.
    columns: tuple[str, ...] = ()
    #: What is tested and drawn, if not the outcome itself.
    scale: str = ""
    #: What to try after a rejection.
    advice: str = " If only some took the treatment up, pass takeup= first."
    #: Sentences for `methods()`.
    methods: tuple[Note, ...] = ()
