"""What a locus hands to a test step, and the step that each locus of a small cohort gets for itself."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table
from tpcm.engine import Settings, Tests, TestStep, Variables
from tpcm.gwas._neighbourhood import Neighbourhood
from tpcm.gwas.data._cohort import Cohort
from tpcm.inference._policy import policy


class LocusSettings(Settings):
    @property
    def test_policy(self) -> _core.Policy:
        own = super().test_policy
        own.max_screened, own.max_scale_proxies = 0, 0
        own.max_proxies, own.max_candidates = policy.locus.max_proxies, policy.locus.max_candidates
        own.xi_correlation = policy.locus.xi_correlation
        return own


class Hypothesis(NamedTuple):
    """y does not depend on `group`, given all else. All but the weights hold columns of a neighbourhood."""

    group: Array
    own: Array  # those that xi is about: a row that lacks one of them plays no part
    given: Array  # those that m_G is fitted to, and that xi is orthogonal to
    weights: Array  # of xi, on all columns


class Offer(NamedTuple):
    """What the tests of a locus may be adjusted for."""

    suspects: Array  # columns that may matter to y, the lead's closest first, since only the first are paired
    columns: Array  # ascending: those, the hypotheses' own, and their closest proxies
    left: Array  # of y, after the offset, the lead and the clear causes


def _variables(near: Neighbourhood, columns: Array) -> Variables:
    filled = near.values(columns) if near.local.has_gaps() else None
    return Variables.of(Table.of_numbers(near.values(columns, filled=False)), filled, columns)


@dataclass(frozen=True)
class OwnStep:
    cohort: Cohort
    settings: Settings
    curves = 0.0  # each test chooses its own functions of the covariates

    def test(self, near: Neighbourhood, hypotheses: list[Hypothesis], offer: Offer) -> Tests:
        slopes = np.zeros((len(near.places), len(hypotheses)))
        for k, each in enumerate(hypotheses):
            slopes[each.given, k] = near.solve(each.given, near.with_y[each.given])
        means = near.combine(slopes)
        means += (self.cohort.y.numbers - near.residual)[:, None]
        xi = near.combine(np.column_stack([each.weights for each in hypotheses]))
        for k, each in enumerate(hypotheses if near.local.has_gaps() else []):
            xi[np.isnan(near.values(each.own, filled=False)).any(axis=1), k] = 0
        step = TestStep(
            self.cohort.y,
            self.cohort.covariates,
            _variables(near, offer.suspects),
            np.ones(len(offer.suspects)),
            settings=self.settings,
            pooling=_core.Pooling.crossed,
        ).on_block(_variables(near, offer.columns), self.settings.run)
        groups = [np.flatnonzero(near.mask(each.group)[offer.columns]) for each in hypotheses]
        used = [np.searchsorted(offer.columns, each.own) for each in hypotheses]
        tests = step._test(groups, used, means, xi)
        # No regressor chose these directions, so if one is zero the other variables determine it.
        tests.status[tests.status == "unused"] = "collinear"
        return tests
