"""A list of outcomes to LaTeX: in one call, and from a loop with methods side by side.

python examples/many_outcomes.py [output folder]
"""

import sys
from pathlib import Path

from causaldata import nsw_mixtape

import pdhet

output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
output.mkdir(parents=True, exist_ok=True)

df = nsw_mixtape.load_pandas().data
df = df.assign(employed=df.re78 > 0, gain=df.re78 - df.re75)
labels = {
    "re78": "Earnings in 1978 ($)",
    "np.sqrt(re78)": "Root of earnings",
    "gain": "Gain since 1975 ($)",
    "employed": "Any earnings",
    "treat": "training",
}
outcomes = ["re78", "np.sqrt(re78)", "gain", "employed"]

many = df.het.test("~ treat | age + educ", outcomes=outcomes, rng=1)
print(many.summary(), end="\n\n")
many.to_latex(output / "outcomes.tex", labels=labels, caption="Heterogeneity", label="tab:het")

loop = pdhet.combine(
    df.het.test(f"{y} ~ treat", method=method, rng=1)
    for y in outcomes
    for method in ("adaptive", "L", "HKZ")
)
print(loop.to_text(labels=labels, stars=True))
loop.to_latex(output / "methods.tex", labels=labels, stars=True)
