"""The manual, the examples and the scripts run, and the package keeps its shape."""

import ast
import graphlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

import pdhet
from pdhet.inference.methods import support_table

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
        "thresholds",
        "options",
        "plan",
        "prose",
        "notes",
        "caller",
        "keywords",
        "formulas",
        "data",
        "compute",
        "kernels",
    ),
    *(
        "estimation",
        "statistics",
        "nulls",
        "inference",
        "large",
        "distributed",
        "render",
        "results",
        "pipeline",
    ),
    *("analyses", "api", "simulate", "accessor", "__init__"),
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(CODE.findall(page.read_text("utf-8"))), names)
    assert "pdhet" in names


def test_the_manuals_table_of_methods_is_current():
    assert support_table() in (ROOT / "docs/methods.md").read_text("utf-8")


def test_the_manuals_table_of_options_is_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "simulations")
    table = runpy.run_path(str(ROOT / "simulations/figures.py"))["options_table"]()
    assert table in (ROOT / "docs/methods.md").read_text("utf-8")


def test_the_readmes_figures_and_the_summary_of_sizes_are_those_of_the_tables(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "simulations")
    made = runpy.run_path(str(ROOT / "simulations/headlines.py"))
    assert made["headlines"]() in (ROOT / "README.md").read_text("utf-8")
    assert made["size_summary"]() in (ROOT / "docs/size.md").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "printed"),
    [
        ("examples/quickstart.py", "Null hypothesis"),
        ("examples/many_outcomes.py", "Westfall-Young"),
        ("examples/clustered.py", "clusters (address)"),
        ("examples/replicate_tables.py --quick", "Table 4"),
        ("examples/replicate_bosnia.py --quick", "Martingale"),
        ("simulations/run.py --quick joint survey systematic battery_designs", "25 against 75"),
        (
            "simulations/run.py --quick takeup proportional_null subgroup_families slope_coverage",
            "family-wise",
        ),
        ("simulations/run.py --quick bounds_power moderators_nulls joint_net", "whole score"),
        (
            "simulations/run.py --quick bounds_few_units moderators_few_treated family_nets",
            "very unequal weights",
        ),
        (
            "simulations/run.py --quick conditional_nulls conditional_by_sums report_rivals",
            "take-up",
        ),
        ("simulations/run.py --quick sorting_size sorting_power", "half splits"),
        (
            "simulations/run.py --quick takeup_shared_value effects_covariates ranks_designs",
            "two humps",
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


def imported_files(node, files):
    """The package's files that one statement imports. A folder's own names are its __init__'s."""
    if isinstance(node, ast.Import):
        candidates = [[alias.name, f"{alias.name}.__init__"] for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, f"{ast.unparse(node)} is a relative import"
        candidates = []
        for alias in node.names:
            inner = f"{node.module}.{alias.name}"
            candidates.append([inner, f"{inner}.__init__", node.module, f"{node.module}.__init__"])
    else:
        return set()
    return {next((name for name in names if name in files), None) for names in candidates} - {None}


def result_type_imports(tree):
    """The statements under `if TYPE_CHECKING:` that import public result classes alone."""
    return [
        statement
        for block in tree.body
        if isinstance(block, ast.If) and ast.unparse(block.test) == "TYPE_CHECKING"
        for statement in block.body
        if isinstance(statement, ast.ImportFrom)
        and statement.module.startswith("pdhet.results.")
        and all(alias.name in pdhet.__all__ for alias in statement.names)
    ]


def imports():
    """Each file's imports from the package, those inside functions and for types included.

    One kind is left out: a result imports its tables and plots, so within results/ they may name
    its class as a type.
    """
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "pdhet").rglob("*.py")
    }
    graph = {}
    for module, path in files.items():
        tree = ast.parse(path.read_text("utf-8"))
        allowed = result_type_imports(tree) if module.startswith("pdhet.results.") else []
        graph[module] = {
            name
            for node in ast.walk(tree)
            if node not in allowed
            for name in imported_files(node, files)
        }
    return graph


def test_imports_run_one_way():
    for module, imported in imports().items():
        layer = LAYERS.index(module.split(".")[1])
        assert [name for name in imported if LAYERS.index(name.split(".")[1]) > layer] == [], module


def test_no_files_import_each_other():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize(
    ("source", "n_allowed"),
    [
        ("if TYPE_CHECKING:\n    from pdhet.results.moderators import Moderators", 1),
        ("if TYPE_CHECKING:\n    from pdhet.results.member import Member", 0),
        ("from pdhet.results.moderators import Moderators", 0),
        ("def table():\n    from pdhet.results.moderators import Moderators", 0),
    ],
)
def test_only_a_result_class_as_a_type_may_close_a_cycle(source, n_allowed):
    assert len(result_type_imports(ast.parse(source))) == n_allowed


def test_rendering_knows_nothing_of_tests():
    used = {name for m, names in imports().items() if ".render." in m for name in names}
    assert {name.split(".")[1] for name in used} == {"render", "errors", "caller", "notes"}


def test_each_public_call_has_its_file():
    calls = {name for name in pdhet.__all__ if inspect.isfunction(getattr(pdhet, name))}
    assert calls == {path.stem for path in (ROOT / "pdhet/api").glob("[!_]*.py")}


def test_the_architecture_page_names_every_folder_and_only_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    folders = {path.parent.name for path in (ROOT / "pdhet").glob("*/__init__.py")}
    assert [folder for folder in folders if f"| `{folder}/` |" not in page] == []
    files = set(re.findall(r"`(\w+/[\w/]+\.\w+)`", page)) - {"nulls/square_root.py"}
    assert [f for f in files if not ((ROOT / f).exists() or (ROOT / "pdhet" / f).exists())] == []
