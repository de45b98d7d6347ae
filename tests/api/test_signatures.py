"""What `help()` and completion show, and the paths that programs and pickles rely on."""

import importlib
import inspect
import pydoc
import typing

import numpy as np
import pytest
from samples import experiment

import pdhet
from pdhet.inference.methods import METHODS
from pdhet.pipeline.arguments import InferenceName, MethodName

HET = experiment().het
CALLS = [name for name in dir(HET) if not name.startswith("_")]


@pytest.mark.parametrize("name", CALLS)
def test_a_method_shows_and_explains_every_keyword(name):
    method = getattr(HET, name)
    signature = inspect.signature(method)
    first, *keywords = signature.parameters.values()
    assert first.name == "formula" and {"strata", "cluster"} < {k.name for k in keywords}
    assert signature.return_annotation not in (typing.Any, signature.empty)
    for keyword in keywords:
        assert keyword.kind is keyword.KEYWORD_ONLY and keyword.default is not keyword.empty
        assert f"\n{keyword.name} : " in inspect.getdoc(method)
    assert "cluster: " in pydoc.render_doc(method)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("error", [TypeError, pdhet.HetError])
def test_a_misspelt_keyword_suggests_the_closest(name, error):
    with pytest.raises(error, match=r"clusters= is not an argument.*Did you mean cluster="):
        getattr(HET, name)("y ~ D", clusters="g")


def test_the_literals_are_the_choices():
    assert set(typing.get_args(MethodName)) == set(METHODS)
    inferences = {name for method in METHODS.values() for name in method.supports}
    assert set(typing.get_args(InferenceName)) == {"auto", *inferences}


@pytest.mark.parametrize(
    "path",
    [
        *("result.HetResult", "results.HetResults", "decomposition.Decomposition"),
        *("diagnostics.PlaceboResult", "diagnostics.PowerResult"),
        *("tabulated.TableOptions", "summary.Summary"),
    ],
)
def test_documented_paths(path):
    module, name = path.split(".")
    found = getattr(importlib.import_module(f"pdhet.results.{module}"), name)
    assert found is getattr(pdhet, name, found) and found.__name__ == name


def test_a_keyword_of_another_call_names_that_call():
    with pytest.raises(
        pdhet.HetError, match=r"It is one of decompose, heterogeneity_test, .*takes"
    ):
        HET.effects("y ~ D", takeup="x2")


def test_decompose_leaves_a_generator_as_it_was():
    rng = np.random.default_rng(0)
    HET.decompose("y ~ D | x1", rng=rng, n_resamples=9)
    assert rng.random() == np.random.default_rng(0).random()
