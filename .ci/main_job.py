"""The main job, for an install with the core dependencies alone."""

import importlib.resources
import importlib.util

import pdhet

assert "site-packages" in pdhet.__file__
assert importlib.resources.files("pdhet").joinpath("py.typed").is_file()
assert not any(map(importlib.util.find_spec, ["matplotlib", "dask", "sklearn"]))

df = pdhet.simulate.covariate_design(500, systematic=True, rng=0)
many = df.het.test("y + np.exp(y) ~ D | x1 + C(x3)", rng=0)
print(many.summary())
assert r"\toprule" in many.to_latex()
try:
    many.plot()
except ImportError as error:
    assert "'plot' extra" in str(error)
else:
    raise AssertionError("plot() worked without matplotlib")
