"""Tables in every format."""

import csv
import html
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from samples import experiment

import pdhet
from pdhet.render.numbers import decimal, probability
from pdhet.results.tabulated import Tabulated

AWKWARD = r"""[a] 5% & b_c #1 $x {y} ~ ^ \ <b> | `q` "d" -- é đ ≥ β *"""
FAST = {"rng": 0, "n_resamples": 99}
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


@pytest.fixture(scope="module")
def df():
    return experiment(150).assign(
        big=lambda d: 1e4 * d.y * (1 + 4 * d.D), tiny=lambda d: 1e-9 * d.y2
    )


@pytest.fixture(scope="module")
def many(df):
    return df.het.test("y + y2 + big + tiny ~ D | x1", rng=0)


@pytest.fixture(scope="module")
def awkward(df):
    names = {column: f"{AWKWARD} {column}".replace("`", "") for column in ("y", "D", "x1", "w")}
    frame = df.assign(D=df.D.map({0: "no " + AWKWARD, 1: AWKWARD}), flat=1).rename(columns=names)
    formula = f"~ `{names['D']}` | `{names['x1']}`"
    return frame.het.test(formula, outcomes=[names["y"], "y2", "flat"], weights=names["w"], **FAST)


def every_text(**extra):
    fields = dict.fromkeys(("caption", "label", "notes"), AWKWARD)
    return (
        fields
        | {"labels": {"y2": "=" + AWKWARD}, "groups": {AWKWARD: ["y2"]}, "stars": True}
        | extra
    )


def compiled(body, folder):
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    whole = body if r"\documentclass" in body else f"{preamble}\n{body}\n\\end{{document}}"
    (folder / "t.tex").write_text(whole, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    return done.stdout


@needs_latex
@pytest.mark.parametrize(
    "form",
    [
        {},
        {"longtable": True},
        {"standalone": True},
        {"tabular": True, "caption": None, "label": None},
        {"columns": ["treatment", "pvalue", "note"]},
    ],
)
@pytest.mark.filterwarnings("ignore:.*wider than the page")
def test_awkward_text_compiles(awkward, form, tmp_path):
    assert "Output written" in compiled(awkward.to_latex(**every_text(**form)), tmp_path)


@needs_latex
def test_summaries_and_side_by_side_tables_compile(df, awkward, tmp_path):
    loop = pdhet.combine(
        df.het.test("y ~ D", method=m, inference=i, **FAST)
        for m in "LD"
        for i in ("ci", "bootstrap")
    )
    parts = [r.summary().as_latex() for r in (awkward, awkward[0], awkward["flat"])]
    parts += [loop.to_latex(), df.het.decompose("y ~ D | x1").to_latex()]
    assert "Output written" in compiled("\n".join(parts), tmp_path)


@needs_latex
def test_every_character_that_passes_without_a_warning_compiles(tmp_path):
    from pdhet.render import latex_text

    characters = (chr(code) for code in range(32, 0x2300))
    known = [c for c in characters if c in latex_text._SYMBOLS or latex_text._BUILT_IN.match(c)]
    text = " ".join(latex_text.escape(c) for c in known if c not in latex_text._UNDEFINED)
    assert "Output written" in compiled(text, tmp_path)


def test_text_that_pdflatex_cannot_print_warns(many):
    with pytest.warns(pdhet.HetWarning, match="xelatex"):
        assert "利润" in many.to_latex(labels={"y": "利润"})


@needs_latex
def test_forty_long_labels_fit_the_page(many, tmp_path):
    forty = pdhet.combine([many[:3]] * 14)
    labels = dict.fromkeys(
        ["y", "big"], "Amount of income from government benefits received (yearly)"
    )
    text = forty.to_latex(labels=labels, caption="Forty", stars=True)
    assert "longtable" in text
    assert "Overfull" not in compiled(text, tmp_path)


def test_a_long_heading_over_subgroups_wraps(df):
    found = df.het.test("y ~ D", by="x2", rng=1, n_resamples=19)
    text = found.to_latex(labels={"x2": "Client was married at baseline"})
    assert r"\shortstack[l]{Subgroup (Client was\\{}married at baseline)}" in text


def test_users_text_stays_text(awkward):
    page = awkward.to_html(**every_text())
    assert "<b>" not in page + awkward._repr_html_() + awkward[0]._repr_html_()
    assert html.unescape(page).count(AWKWARD) >= 5
    lines = [
        line for line in awkward.to_markdown(**every_text()).splitlines() if line.startswith("|")
    ]
    assert len({len(re.findall(r"(?<!\\)\|", line)) for line in lines}) == 1
    assert AWKWARD in html.unescape(re.sub(r"\\(.)", r"\1", lines[3]))
    rows = list(csv.reader(io.StringIO(awkward.to_csv(**every_text()))))
    assert len({len(row) for row in rows}) == 1
    assert rows[2][0] == "'=" + AWKWARD


def test_numbers():
    assert [str(probability(p, 3, (0.05, 0.01))) for p in (0, 0.0005, 0.05, 1, np.nan)] == [
        "<0.001**",
        "<0.001**",
        "0.050*",
        "1.000",
        "",
    ]
    assert [decimal(v, 3).text for v in (1234.5, -0.0004321, 0.0, 2e-9, 0.012)] == [
        "1,234.500",
        "-0.00043",
        "0.000",
        "2.00e-09",
        "0.012",
    ]


def test_the_latex_table(many, tmp_path):
    text = many.to_latex(
        tmp_path / "t.tex",
        caption="Title",
        label="tab:a_b",
        labels={"y": "Profit", "y2": "", "z": "Z"},
    )
    assert (tmp_path / "t.tex").read_text() == text
    for part in (
        r"\toprule",
        r"\caption{Title}\label{tab:a_b}",
        "Profit & 150",
        "y2 & 150",
        "$<$0.001",
        "varies only with x1",
        "complete randomization",
        "1,999 permutation draws",
        "Westfall-Young",
    ):
        assert part in text
    assert not re.search(r"0\.000(?!\d)", text)
    bare = many.to_latex(tabular=True).strip()
    assert bare.startswith(r"\begin{tabular}") and bare.endswith(r"\end{tabular}")


def cells(results, **options):
    return list(csv.reader(io.StringIO(results.to_csv(notes=False, **options))))


def test_columns_digits_and_panels(many):
    table = cells(many, columns=["pvalue", "ate"], digits=2, groups={"Two": ["y2", "y"]})
    assert [row[0] for row in table] == [
        "Outcome",
        "Two",
        "y2",
        "y",
        "Other outcomes",
        "big",
        "tiny",
    ]
    assert table[2][1:] == [f"{many['y2'].pvalue:.2f}", f"{many['y2'].ate:.2f}"]
    assert (
        cells(many, columns=["pvalue", "ate"], digits=2, groups={"y2": "Two", "y": "Two"}) == table
    )


def test_methods_go_side_by_side(df):
    calls = [("", "L", "bootstrap"), ("", "L", "auto"), ("", "HKZ", "auto"), (" | x1", "D", "auto")]
    results = [
        df.het.test(f"{y} ~ D{x}", method=m, inference=i, **FAST)
        for y in ("y", "y2")
        for x, m, i in calls
    ]
    table = cells(pdhet.combine(results), probability="cumulative")
    assert table[0] == ["Outcome", "L: Boot.", "L: Perm.", "HKZ: Perm.", "D: Perm."]
    assert table[2] == ["y2", *(f"{100 * r.cumulative_probability:.1f}" for r in results[4:])]
    assert cells(pdhet.combine(results[:3]), columns=["nobs", "pvalue"])[1][:2] == ["y", "150"]


@pytest.mark.parametrize(
    "options",
    [
        {"columns": ["p"]},
        {"digits": -1},
        {"stars": "yes"},
        {"groups": {"A": ["nope"]}},
        {"labels": ["a"]},
        {"probability": "cdf"},
        {"tabular": True, "caption": "lost"},
    ],
)
def test_bad_options(many, options):
    with pytest.raises(pdhet.HetError, match=next(iter(options))):
        many.to_latex(**options)


def test_a_table_too_wide_for_the_page_warns():
    df, options = experiment(), {"rng": 0, "n_resamples": 19}
    methods = ["adaptive", "L", "HKZ", "modulus", "martingale", "subsampling"]
    family = pdhet.combine(df.het.test("y ~ D", method=method, **options) for method in methods)
    assert "tabular" in family.to_latex()
    with pytest.warns(pdhet.HetWarning, match="wider than the page"):
        family.to_latex(columns=["pvalue", "pvalue_adj"], stars=True)


@pytest.mark.parametrize(
    ("call", "options", "column", "row"),
    [
        ("decompose", {}, "coef", "x1"),
        ("placebo", {"n_simulations": 3, "n_resamples": 19}, "rejection_rate", None),
        ("power", {"n_simulations": 2, "sizes": [1], "n_resamples": 19}, "mc_se", None),
    ],
)
@pytest.mark.parametrize("form", ["text", "markdown", "html", "csv", "latex"])
def test_every_result_takes_every_format_and_option(call, options, column, row, form):
    write = getattr(getattr(experiment(200).het, call)("y ~ D | x1", **options), f"to_{form}")
    groups = row and {"Slopes": [row]}
    text = write(caption="Mine", labels={"y": "Pay"}, notes="Added.", groups=groups, digits=2)
    assert all(part in text for part in ("Mine", "Pay", "Added.", "Slopes" * bool(row)))
    assert "Added." not in write() and column.split("_")[-1] in write(columns=[column])
    with pytest.raises(TypeError, match="Did you mean caption="):
        write(captoin="Mine")


@needs_latex
@pytest.mark.parametrize("form", [{"standalone": True}, {"tabular": True}, {"longtable": True}])
def test_a_result_of_two_tables_compiles_in_every_form(df, form, tmp_path):
    text = df.het.decompose("y ~ D | x1").to_latex(stars=True, **form)
    assert "Output written" in compiled(text, tmp_path)


def test_a_new_result_needs_only_tidy():
    class Mine(Tabulated):
        def tidy(self):
            return pd.DataFrame({"term": ["a", "b"], "n": [1200, 7], "pvalue": [0.0004, 0.3]})

    rows = Mine().to_csv(stars=True, groups={"First": ["a"]}, labels={"b": "B"}).splitlines()
    assert rows[1:5] == ["First,,", "a,1200,<0.001***", "Other outcomes,,", "B,7,0.300"]
