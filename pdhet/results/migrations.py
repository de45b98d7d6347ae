"""The null and the plan of a result from 0.2.0 or before, as far as its fields tell them.

Those releases kept some of this only in words, so this is the one place that reads text back.
"""

from collections.abc import Mapping
from typing import Any

_ATOM = "So the test adjusts for no covariate or control"


def recovered_fields(stored: Mapping[str, Any]) -> dict[str, Any]:
    # `placebo` and `power` named their null in one string.
    scale, _, takeup = stored.get("null", "").partition("take-up ")
    null = {"takeup": stored.get("takeup") or takeup}
    if stored.get("effect") == "proportional" or scale.startswith("proportional"):
        null["effect"] = "proportional"

    plan, fields = {}, {}
    if (stored.get("_draws_source") or "").startswith("counted"):
        plan["draws"] = "counted"
    if left_out := [note for note in stored.get("notes", ()) if _ATOM in note]:
        if not stored.get("joint"):
            plan["adjustment"] = "none" if left_out[0].endswith(f"{_ATOM}.") else "some"
        fields["caveats"] = (*stored.get("caveats", ()), *left_out)
    return fields | {
        "_null": tuple((argument, value) for argument, value in null.items() if value),
        "_recorded": tuple(plan.items()),
    }
