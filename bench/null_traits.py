"""`tpcm gwas` where it should find nothing: twins, siblings, rare cases, beside a large locus, and in related mice."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import ndtr

import tpcm
from bench.cohorts import Cohort, coalescent_cohort, mouse_cohort, noise, standardised
from bench.common import Array, parser, print_table, rate, repeat, run_parts
from bench.signals import signal_sets, table_sets
from tpcm import _core
from tpcm.gwas import _lead_search, _omnibus
from tpcm.options._policy import policy

TAILS = (1e-4, 1e-5)


class Case(NamedTuple):
    name: str
    kind: str
    people: int
    home_share: float = 0
    cases: float = 0
    locus_share: float = 0


CASES = (
    Case("twins, 80% from the home", "twins", 2000, home_share=0.8),
    Case("four siblings, 64% from the home", "siblings", 2000, home_share=0.64),
    Case("1% cases", "strangers", 8000, cases=0.01),
    Case("unlinked variants", "unlinked", 2000),
    Case("beside a locus of 60%", "strangers", 2000, locus_share=0.6),
)


def _trait(cohort: Cohort, case: Case, seed: int) -> tuple[Array, Array]:
    """And a mask of its cause, if any."""
    rng, matters = np.random.default_rng(seed), np.zeros(cohort.X.shape[1], dtype=bool)
    y = np.sqrt(1 - case.locus_share) * noise(cohort, case.home_share, rng)
    if case.locus_share:
        cause = rng.choice(np.flatnonzero(cohort.X.std(axis=0) > 0.2))
        y, matters[cause] = y + np.sqrt(case.locus_share) * standardised(cohort.X[:, cause]), True
    return (y > np.quantile(y, 1 - case.cases) if case.cases else y), matters


def _null_pvalues(cohort: Cohort, result: tpcm.gwas.GwasResult, matters: Array) -> Array:
    """Of all null variants and groups. A test that was not made has a p-value of 1."""
    groups = pd.DataFrame(result.groups)
    for j in np.flatnonzero(matters):
        holds = (groups.start <= cohort.position[j]) & (cohort.position[j] <= groups.end)
        groups = groups[~holds | (groups.chromosome != str(cohort.chromosome[j]))]
    return np.append(result.variants["p_value"][~matters], groups.p_value)


def _tail_counts(pvalues: Array) -> list[str]:
    return [f"{np.sum(pvalues < level)} for {level * len(pvalues):.0f}" for level in TAILS]


def _null_row(args: argparse.Namespace, number: int) -> list[Any]:
    case, folder = CASES[number], args.folder / f"null{number}"
    cohort = coalescent_cohort(folder, case.kind, case.people)
    any_false, pvalues, marginal = [], [], []
    for seed in range(args.seed, args.seed + args.traits, 10):
        traits, masks = zip(*(_trait(cohort, case, seed + k) for k in range(10)), strict=True)
        for result, matters in zip(cohort.analyse(traits, folder / "ours"), masks, strict=True):
            tables = [signal_sets(result), *table_sets(cohort, result)]
            any_false.append([any(not matters[own].any() for own in sets) for sets in tables])
            pvalues.append(_null_pvalues(cohort, result, matters))
            marginal.append(result.variants["marginal_p_value"])
    shares = ", ".join(f"{share:.2f}" for share in np.mean(any_false, axis=0))
    # The marginal scan takes the rows as independent, and is not null beside a cause.
    of_scan = ["", ""] if case.home_share or case.locus_share else _tail_counts(np.concatenate(marginal))
    return [case.name, shares, *_tail_counts(np.concatenate(pvalues)), *of_scan]


def null(args: argparse.Namespace) -> None:
    coalescent_cohort(args.folder / "first")
    header = ["null trait", "any false signal, variant, 10 kb, 100 kb"]
    header += [f"{name} below {level:g}" for name in ("tests", "marginal tests") for level in TAILS]
    print_table(header, repeat(_null_row, args.cases or range(len(CASES)), args))


@contextmanager
def forced_leads(leads: Array) -> Iterator[list[_core.LeadSlopes]]:
    """Within it, a run tests just these places, whatever y shows. Their z can be held against the normal law."""
    slopes: list[_core.LeadSlopes] = []
    test_loci = _omnibus.GenomeOmnibus._test_loci

    def recorded(*arguments: Any) -> tuple[list[Array], list[Array]]:
        of_leads, of_bins = test_loci(*arguments)
        slopes.extend(map(_core.lead_slopes, of_leads))
        return of_leads, of_bins

    rules = policy.locus
    with (
        mock.patch.object(_lead_search, "choose_leads", return_value=leads),
        mock.patch.object(_omnibus.GenomeOmnibus, "_test_loci", recorded),
        mock.patch.object(policy, "spot_checks", 0),
    ):
        before, rules.chance_leads, rules.least_score = (rules.chance_leads, rules.least_score), np.inf, 0
        try:
            yield slopes
        finally:
            rules.chance_leads, rules.least_score = before


def _forced(cohort: Cohort, y: Array, leads: Array, stem: Path) -> list[_core.LeadSlopes]:
    with forced_leads(leads) as slopes:
        cohort.analyse([y], stem)
    return slopes


def _rates(z: Array) -> list[Any]:
    pvalues = 2 * ndtr(-np.abs(z[~np.isnan(z)]))
    return [len(pvalues), *(rate(np.sum(pvalues < level), len(pvalues), 4) for level in (0.05, 0.01, 0.001))]


def _odd_and_even(args: argparse.Namespace) -> Iterator[list[Any]]:
    """100 causes on the mice's odd chromosomes explain half of the variance. No covariates are given."""
    cohort = mouse_cohort(args.folder / "odd", args.mice, n_components=0)
    is_odd, loci = cohort.chromosome % 2 == 1, []
    for seed in range(args.seed, args.seed + args.traits // 4):
        rng = np.random.default_rng(seed)
        causes = rng.choice(np.flatnonzero(is_odd & (cohort.X.std(axis=0) > 0.1)), 100, replace=False)
        y = standardised(standardised(cohort.X[:, causes]) @ rng.standard_normal(100)) + noise(cohort, 0, rng)
        leads = np.flatnonzero(~is_odd)[rng.integers(50) :: 50]
        loci += _forced(cohort, y, leads, args.folder / "odd" / "ours")
    readers: dict[str, Callable[[_core.LeadSlopes], float]] = {
        "a variant": lambda locus: locus.alone,
        "its 20 Mb group": lambda locus: locus.bins[-1],
        "its whole region": lambda locus: locus.region,
    }
    for name, read in readers.items():
        yield [f"even chromosomes: {name}", *_rates(np.array([read(locus) for locus in loci]))]


def _beside_a_locus(args: argparse.Namespace) -> list[Any]:
    cohort, z = coalescent_cohort(args.folder / "beside", people=2000), []
    places = np.cumsum(cohort.X.std(axis=0) > 0) - 1
    for seed in range(args.seed, args.seed + args.traits // 2):
        y, matters = _trait(cohort, CASES[-1], seed)
        cause = places[matters.argmax()]
        leads = np.setdiff1d(np.arange(cause - 20, cause + 21).clip(0, places[-1]), cause)
        z += [locus.alone for locus in _forced(cohort, y, leads, args.folder / "beside" / "ours")]
    return ["the 40 variants nearest a locus of 60%", *_rates(np.array(z))]


def forced(args: argparse.Namespace) -> None:
    header = ["null tests of", "count", "p < 0.05", "p < 0.01", "p < 0.001"]
    print_table(header, [*_odd_and_even(args), _beside_a_locus(args)])


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (null, forced)}
    options = parser(__doc__, PARTS)
    options.add_argument("--folder", type=Path, default=Path("bench/out/signals"))
    options.add_argument("--traits", type=int, default=100)
    options.add_argument("--seed", type=int, default=0, help="of the first trait")
    options.add_argument("--cases", type=int, nargs="*", help="some rows of the first table, from 0")
    run_parts(options, PARTS)
