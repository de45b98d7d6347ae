"""A clustered experiment: the default option for weather insurance was assigned by hamlet."""

from causaldata import social_insure

import pdhet  # noqa: F401 (registers df.het)

df = social_insure.load_pandas().data

# Take-up is binary, so its spread follows from its mean: the summary says what that implies.
print(df.het.test("takeup_survey ~ default", cluster="address", rng=1).summary(), end="\n\n")

# Rice area was measured before the experiment, so its test is a balance check.
print(df.het.test("ricearea_2010 ~ default | agpop", cluster="address", rng=1).summary())
