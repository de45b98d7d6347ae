"""A report as a section, in every format."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest
from samples import clustered, experiment

from pdhet.render import document
from pdhet.results.report.references import REFERENCES

FAST = {"rng": 1, "n_resamples": 199}
HOSTILE = r"<b>50% & $x_1$ \input{a}</b>"


@pytest.fixture(scope="module")
def report():
    df = experiment(400, share=0.5).assign(y=lambda d: np.exp(d.y * (1 + d.D) + d.D * d.x2))
    return df.het.report("y ~ D | x1 + x2", learner="ridge", **FAST)


def test_the_page_has_every_part_and_keeps_text_as_text(report):
    page = report.to_html(labels={"y": HOSTILE})
    assert page.startswith("<!doctype html>")
    assert re.findall("<caption>(.*?)</caption>", page) == [
        "Does the effect vary?",
        "Interactions with the treatment",
        "Limits on individual effects",
        "Groups sorted by predicted effect",
    ]
    assert page.count("data:image/svg+xml") == 2
    assert "Biometrika 73" in page
    assert "<b>" not in page
    assert "&lt;b&gt;50% &amp; $x_1$" in page


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_the_latex_compiles_with_its_figures(report, tmp_path):
    report.to_latex(tmp_path / "my section.tex", standalone=True, labels={"y": HOSTILE})
    assert len(list(tmp_path.glob("my-section-figure-*.pdf"))) == 2
    command = ["pdflatex", "-interaction=batchmode", "-halt-on-error", "my section.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "Overfull" not in (tmp_path / "my section.log").read_text("latin-1")


def test_markdown_links_to_figures_beside_it(report, tmp_path):
    text = report.to_markdown(tmp_path / "section.md")
    linked = re.findall(r"\]\((.*?\.png)\)", text)
    assert linked == ["section-figure-1.png", "section-figure-2.png"]
    assert all((tmp_path / name).stat().st_size for name in linked)


def test_without_a_path_or_matplotlib_it_says_why_there_are_no_figures(report, monkeypatch):
    assert report.to_latex().count("they need a path") == 1
    monkeypatch.setattr(document, "find_spec", lambda name: None)
    assert report.to_html().count("matplotlib is not installed") == 1
    assert "<article" in report._repr_mimebundle_()["text/html"]


def test_it_is_immutable_and_survives_a_pickle(report):
    with pytest.raises(AttributeError):
        report.alpha = 0.1
    again = pickle.loads(pickle.dumps(report))
    assert again.tidy().equals(report.tidy())
    assert again.to_markdown() == report.to_markdown()
    assert again.fit_options["moderators"]["seed"] == 1


def test_every_work_that_is_cited_has_its_reference(report):
    df = clustered().assign(T=lambda d: d.D * (d.w > 0.7), x1=lambda d: d.x1.mask(d.index < 3))
    others = [
        df.het.report("y + y2 ~ D | x1", cluster="c", missing="indicator", takeup="T", **FAST),
        df.het.report("y + y2 ~ D", bounds="observed", **FAST),
    ]
    for each in (report, *others):
        text = re.sub("[()]", "", each.methods())
        for citation in REFERENCES:
            text = text.replace(citation, "")
        assert not re.findall(r"[A-Z]\w+ (?:19|20)\d\d", text)


def test_many_outcomes_are_grouped_by_verdict_and_only_findings_get_details():
    df = experiment(200, share=0.5)
    noise = {f"q{j}": np.random.default_rng(j + 1).normal(size=200) for j in range(3)}
    df = df.assign(y=df.y * (1 + 2 * df.D), **noise)
    text = df.het.report("q0 + q1 + y + q2 ~ D", **FAST).to_markdown()
    assert (
        "The effect varies for y. There is no evidence that the effect varies for the other 3"
        in text
    )
    assert re.findall(r"The average effect on (\w+)", text) == ["y"]
