"""The manual, the examples and the scripts run, and the package keeps its shape."""

import ast
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest

from pdhet.statistics.table import support_table

matplotlib.use("Agg")
ROOT = Path(__file__).parent.parent
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if CODE.search(p.read_text("utf-8"))
]
LAYERS = [
    *(
        "version",
        "errors",
        "arrays",
        "options",
        "caller",
        "keywords",
        "formulas",
        "data",
        "compute",
        "kernels",
    ),
    *("estimation", "statistics", "inference", "distributed", "render", "results", "pipeline"),
    *("api", "simulate", "accessor", "__init__"),
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(CODE.findall(page.read_text("utf-8"))), names)
    assert "pdhet" in names


def test_the_manuals_table_of_methods_is_current():
    assert support_table() in (ROOT / "docs/methods.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("command", "printed"),
    [
        ("examples/quickstart.py", "Null hypothesis"),
        ("examples/many_outcomes.py", "Westfall-Young"),
        ("examples/clustered.py", "clusters (address)"),
        ("examples/replicate_tables.py --quick", "Table 4"),
        ("examples/replicate_bosnia.py --quick", "Martingale"),
        (
            "simulations/run.py --quick joint survey systematic battery_designs noise_cost",
            "25 against 75",
        ),
    ],
)
def test_scripts_run(command, printed, tmp_path, monkeypatch, capsys):
    script = ROOT / command.split()[0]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", command.split())
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    assert printed in capsys.readouterr().out


def test_imports_run_one_way():
    for path in (ROOT / "pdhet").rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT / "pdhet").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pdhet."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{path}: {node.module}"
