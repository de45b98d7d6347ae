"""What a notebook keeps of a result is its table, in each format that an export may pick."""

import shutil
import subprocess

import pytest
from samples import experiment

FAST = {"rng": 1, "n_resamples": 99}


@pytest.fixture(scope="module")
def found():
    df = experiment(400).assign(place=lambda d: "R&D_" + (d.index % 40).astype(str))
    return df.het.moderators("y ~ D | place", **FAST)


def test_every_form_holds_the_table(found):
    summary = found.summary()
    for shown in (found, summary, summary.tables[-1]):
        bundle = shown._repr_mimebundle_()
        assert r"R\&D\_39" in bundle["text/latex"] and "R&amp;D_39" in bundle["text/html"]
        assert bundle["text/plain"] in summary.as_text() and "R&D_39" in bundle["text/plain"]


def test_showing_a_result_does_not_warn_about_latex():
    found = experiment().rename(columns={"y": "工资"}).het.test("工资 ~ D", **FAST)
    assert "工资" in found._repr_mimebundle_()["text/latex"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_with_no_package_and_breaks_across_pages(found, tmp_path):
    body = found._repr_mimebundle_()["text/latex"]
    document = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "cell.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "cell.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert r"Overfull \vbox" not in done.stdout and "(2 pages" in done.stdout
