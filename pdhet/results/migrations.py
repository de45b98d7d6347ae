"""The null and the plan of a result from 0.2.0 or before, as far as its fields tell them.

Those releases kept some of this only in words, so this is the one place that reads text back.
"""

from collections.abc import Mapping
from typing import Any

_ATOM = "So the test adjusts for no covariate or control"


def recovered_fields(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that later releases added, from the `stored` ones."""
    plan = {}
    if (stored.get("_draws_source") or "").startswith("counted"):
        plan["draws"] = "counted"
    atom_notes = [note for note in stored.get("notes", ()) if _ATOM in note]
    if atom_notes and not stored.get("joint"):
        plan["adjustment"] = "none" if atom_notes[0].endswith(f"{_ATOM}.") else "some"
    fields: dict[str, Any] = {"_null": _null_settings(stored), "_recorded": tuple(plan.items())}
    if atom_notes:
        fields["caveats"] = (*stored.get("caveats", ()), *atom_notes)
    return fields


def _null_settings(stored: Mapping[str, Any]) -> tuple[tuple[str, str], ...]:
    # `placebo` and `power` named their null in one string.
    scale, _, named_takeup = stored.get("null", "").partition("take-up ")
    takeup = stored.get("takeup") or named_takeup
    settings = []
    if takeup:
        settings.append(("takeup", takeup))
    if stored.get("effect") == "proportional" or scale.startswith("proportional"):
        settings.append(("effect", "proportional"))
    return tuple(settings)
