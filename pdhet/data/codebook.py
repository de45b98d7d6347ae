"""The arms and the coding of terms, settled once for a whole frame, in memory or in partitions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdhet.arrays import Ints
from pdhet.data.attrition import Losses, check_control_is_left, emptied_arm_notes, filled_notes
from pdhet.data.guesses import misspellings
from pdhet.data.matrix import Matrix, build_matrix, check_width
from pdhet.data.reader import TREATMENT, CompleteRows
from pdhet.data.treatment import Arms, factorial_arms, find_arms, stray_arms
from pdhet.data.variables import Census, Variable, merged_labels
from pdhet.formulas.binding import Bound
from pdhet.formulas.model import Model, bound_text
from pdhet.formulas.slips import Findings


class Codebook:
    """`treatment` and `censuses` describe the complete rows, and `losses` the dropped ones."""

    def __init__(
        self,
        model: Model,
        treatment: Census,
        censuses: Mapping[str, Census],
        findings: Findings,
        losses: Losses,
    ) -> None:
        self.model = model
        name = model.treatment.label
        self.notes = [*model.notes, *findings.notes]
        counts = merged_labels(treatment, name, self.notes)
        if len(model.treatments) == 1:
            check_control_is_left(losses, counts, name, model.control)
            self.arms = find_arms(counts, treatment.categories is not None, name, model.control)
        else:
            self.arms = _factorial_arms(model, list(counts), censuses, losses)
        self.notes += stray_arms(self.arms, counts) or misspellings(name, counts)
        # A baseline may be in a covariate and a control under two names, and takes the first.
        by_code: dict[str, Bound] = {}
        for factor in model.factors:
            by_code.setdefault(factor.code, factor)
        self.variables = {
            code: Variable(factor, censuses[code], self.notes) for code, factor in by_code.items()
        }
        for terms in (model.covariates, model.controls):
            check_width(terms, self.variables, sum(counts.values()))
        self.notes += filled_notes(self.variables.values())
        self.notes += [*self.arms.notes, *emptied_arm_notes(losses, self.arms)]

    def arm_codes(self, data: CompleteRows) -> Ints:
        recode = np.array([self.arms.code_of(level) for level in data.treatment.levels], np.int8)
        return recode[data.treatment.codes]

    def example_matrices(self) -> tuple[Matrix, Matrix]:
        """The covariates and the controls of a row that stands in for the data."""
        row = {code: variable.example() for code, variable in self.variables.items()}
        covariates, controls = (
            build_matrix(terms, self.variables, row, {}, 1)
            for terms in (self.model.covariates, self.model.controls)
        )
        return covariates, controls

    def filled_places(self, model: Model, covariates: Matrix) -> dict[str, list[int]]:
        """For each covariate whose gaps were filled, the columns of the terms that it is in."""
        places: dict[str, list[int]] = {}
        for term in model.covariates:
            for factor in term:
                if self.variables[factor.code].census.n_gaps:
                    places.setdefault(factor.text, []).extend(covariates.terms[bound_text(term)])
        return places

    def matrices(self, model: Model, data: CompleteRows) -> tuple[Matrix, Matrix]:
        """The covariates and the controls of the codebook's model, or of one with fewer terms."""
        covariates, controls = (
            build_matrix(terms, self.variables, data.values, data.gaps, data.size)
            for terms in (model.covariates, model.controls)
        )
        return covariates, controls


def _factorial_arms(
    model: Model, cells: list[tuple[Any, ...]], censuses: Mapping[str, Census], losses: Losses
) -> Arms:
    factors = []
    for place, factor in enumerate(model.treatments):
        census = censuses[f"{TREATMENT} {place}"]
        counts = merged_labels(census, factor.label, [])
        factors.append((factor.label, counts, census.categories is not None))
    if model.control is None:
        for place, (label, counts, _) in enumerate(factors):
            check_control_is_left(losses.of_factor(place), counts, label, None)
    return factorial_arms(cells, factors, model.control)


def term_places(model: Model, covariates: Matrix, controls: Matrix) -> dict[str, list[int]]:
    """Each term's places among the covariates' columns and then the controls'.

    The dummies for filled gaps are no terms of the model, and are left out.
    """
    places = {text: covariates.terms[text] for text in map(bound_text, model.covariates)}
    for text in map(bound_text, model.controls):
        places.setdefault(text, [len(covariates.names) + j for j in controls.terms[text]])
    return places
