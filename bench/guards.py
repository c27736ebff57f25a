"""Switches each guard off in turn, and names a calibration test that then fails. A guard with none must go."""

import argparse
import contextlib
import copy
import io
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pytest

from bench.common import print_table
from tpcm.options._policy import policy

TESTS = Path(__file__).resolve().parents[1] / "tests"
FILES = [*sorted(TESTS.glob("methods/test_*.py")), TESTS / "inference" / "test_kernel.py"]
# Every calibration case: the tests of error rates, and not those that compare with a twin.
CASES = "(error_rates or messy_data or guards or leaks or level or fishers) and not baseline and not avx512"


class Guard(NamedTuple):
    off: dict[str, Any]  # the policy's fields that switch it off
    case: str  # the test that it is meant for


GUARDS = {
    "shared regression": Guard({"max_shared": 0}, "more_confounders"),
    "room for factors": Guard({"factor_share": 0.25}, "a_factor_with_many_levels"),
    "regression on m_G": Guard({"regress_on_tower": False}, "an_interaction_that_m"),
    "imputation": Guard({"impute": False}, "many_missing_causes and TowerPCM"),
    "regression on imputations": Guard({"regress_on_imputations": False}, "many_missing_causes and TowerGCM"),
    "copies": Guard({"copy_proxies": 0}, "a_copy_of_a_cause"),
    "skipped rows": Guard({"max_guarded": 0}, "whose_law_is_wrong"),
    "a y that one column determines": Guard({"function_steps": 10**9}, "determines_y"),
    "products": Guard({"max_paired": 0}, "two_balanced_flags"),
    "scale proxies": Guard({"max_scale_proxies": 0}, "nonlinear_function and 100-product"),
    "bends": Guard({"bend": False}, "functions_of_coded_columns"),
    "candidates chosen by y": Guard({"y_score": np.inf}, "only_y_shows"),
    "candidates chosen by xi": Guard({"xi_score": np.inf}, "only_xi_shows"),
    "gross rows": Guard({"gross_leverage": 1}, "a_row_in_the_wrong_unit"),
    "saddlepoint for rare classes": Guard({"rare_class": 0, "lopsided": np.inf}, "rare_cases_among_carriers"),
    "saddlepoint for few carriers": Guard({"few_carriers": 0}, "few_carriers and avx2"),
    "saddlepoint for skewness": Guard({"skew_tolerance": np.inf, "lopsided": np.inf}, "skewed_products"),
    "saddlepoint for a lopsided y": Guard({"lopsided": np.inf}, "use_their_level"),
    "check of uneven noise": Guard({"uneven_score": np.inf}, "larger_in_carriers"),
    "half of a lump": Guard({"lump_share": 1}, "use_their_level"),
    "size of xi": Guard({"size_score": np.inf}, "cases_that_cluster"),
    "least risk": Guard({"least_risk": 1e-12}, "risk_is_underrated"),
    "noise strata": Guard({"stratum_rows": 10**9}, "rare_flags"),
    "lattice correction": Guard({"few_jumps": 1e-9}, "few_carriers and avx2"),
    "check of the squares": Guard({"check_squares": False}, "a_risk_that_nothing"),
}


class Failures(list[str]):
    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.failed:
            self.append(report.nodeid.partition("::")[2])


def first_failure(guard: Guard, cases: str) -> str | None:
    changed, failures = copy.copy(policy.test), Failures()
    for name, value in guard.off.items():
        setattr(changed, name, value)
    with mock.patch.object(policy, "test", changed), contextlib.redirect_stdout(io.StringIO()):
        status = pytest.main([*map(str, FILES), "-x", "--tb=no", "-k", cases], plugins=[failures])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        raise RuntimeError(f"pytest could not run {cases!r}: {status!r}")
    return failures[0] if failures else None


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("guards", nargs="*", metavar="GUARD", help="all by default")
    options.add_argument(
        "--named-case", action="store_true", help="do not go on to all cases if a guard's own passes"
    )
    args = options.parse_args()

    def failure(guard: Guard) -> str:
        return (
            first_failure(guard, guard.case)
            or (not args.named_case and first_failure(guard, CASES))
            or "none"
        )

    print_table(
        ["guard", "fails without it"], ([name, failure(GUARDS[name])] for name in args.guards or GUARDS)
    )
