"""Did job training raise everyone's earnings by the same amount? The NSW experiment."""

from causaldata import nsw_mixtape

import pdhet  # noqa: F401 (registers df.het)

df = nsw_mixtape.load_pandas().data

# Is the effect on 1978 earnings the same for everyone?
print(df.het.test("re78 ~ treat", rng=1).summary(), end="\n\n")

# Is any variation left that age, schooling and past earnings do not explain? Many earn nothing in
# either arm, so the effect that they may explain is a percentage.
print(df.het.test("re78 ~ treat | age + educ + re75", effect="proportional", rng=1).summary())
