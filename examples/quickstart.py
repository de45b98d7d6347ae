"""Did job training raise everyone's earnings by the same amount? The NSW experiment."""

from causaldata import nsw_mixtape

import pdhet  # noqa: F401 (registers df.het)

df = nsw_mixtape.load_pandas().data

# Does the effect on 1978 earnings vary? With age, schooling and past earnings, or beyond them?
# Could it be only a percentage, or the floor at zero?
print(df.het.report("re78 ~ treat | age + educ + re75", rng=1).summary(), end="\n\n")

# The test alone: is the effect the same for everyone?
print(df.het.test("re78 ~ treat", rng=1).summary())
