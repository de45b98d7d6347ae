"""A null added by the architecture page's recipe is right or is refused, on every route."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pdhet

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parents[2] / "docs/architecture.md"
#: The treatment adds one to every square root, so the additive null is far from true.
SCRIPT = """
import json
import dask.dataframe as dd, numpy as np, pandas as pd
import pdhet

def trial(n):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"D": np.arange(n) % 2, "x": rng.normal(size=n)})
    return df.assign(y=(5 + df.D + rng.normal(size=n)) ** 2, took=df.D)

def attempt(call, formula="y ~ D", **options):
    try:
        result = call(formula, square_root=True, rng=1, **options)
    except pdhet.HetError as error:
        return str(error)
    return {"pvalue": result.pvalue, "methods": result.methods(), "table": result.to_latex()}

# Fewer draws by default keep this quick. Passing n_resamples would change the route.
pdhet.pipeline.call._DEFAULTS["n_resamples"] = 99
answers = {"file": pdhet.__file__}
for n in (49_999, 50_000):
    df = trial(n)
    answers[n] = attempt(df.het.test)
    by_hand = df.het.test("np.sqrt(y) ~ D", rng=1, adjust="westfall-young")
    answers[n] |= {"by hand": by_hand.pvalue, "additive": df.het.test("y ~ D", rng=1).pvalue}
answers |= {
    "Dask": attempt(dd.from_pandas(df, npartitions=2).het.test),
    "asymptotic": attempt(df.het.test, inference="asymptotic"),
    "ci": attempt(df.het.test, inference="ci"),
    "ranks": attempt(df.het.test, method="ranks"),
    "take-up": attempt(df.het.test, takeup="took"),
    "moderators": attempt(df.het.moderators, "y ~ D | x"),
    "placebo": attempt(df.het.placebo),
    "power": attempt(df.het.power),
}
print(json.dumps(answers))
"""


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert text.count(old) == 1
    path.write_text(text.replace(old, new), "utf-8")


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    root = tmp_path_factory.mktemp("copy")
    package = shutil.copytree(Path(pdhet.__file__).parent, root / "pdhet")
    null, keyword = re.findall(r"^```py\n(.*?)^```", PAGE.read_text("utf-8"), re.S | re.M)
    (package / "nulls/square_root.py").write_text(null, "utf-8")
    table = package / "nulls/table.py"
    edit(table, "Bounded)", "Bounded, SquareRoot)")
    edit(
        table, "import TakeUp\n", "import TakeUp\nfrom pdhet.nulls.square_root import SquareRoot\n"
    )
    opening = "class NullArguments(TakeupArguments, total=False):\n"
    edit(package / "pipeline/arguments.py", opening, opening + keyword)
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    answers = json.loads(run.stdout)
    assert Path(answers["file"]).is_relative_to(root)
    return answers


def test_it_is_tested_by_row_draws_on_both_sides_of_50_000_rows(answers):
    for answer in (answers["49999"], answers["50000"]):
        assert answer["pvalue"] == answer["by hand"] > 0.05
        assert answer["additive"] <= 0.01
        assert "the same in square roots" in answer["methods"]
        assert "the same in square roots" in " ".join(answer["table"].split())


def test_every_route_that_it_has_not_opted_in_to_refuses_it_by_name(answers):
    for route in ("Dask", "asymptotic", "ci", "ranks", "take-up", "moderators", "placebo", "power"):
        assert isinstance(answers[route], str), route
        assert "square_root=True" in answers[route]


def test_routes_are_not_inherited():
    class Refined(pdhet.nulls.proportional.Proportional):
        pass

    assert Refined.routes == frozenset()
