"""The arguments that the methods and the genome-wide runs share. It loads no scikit-learn, which takes a second."""

import copy
from dataclasses import dataclass
from typing import Any

from tpcm import _core
from tpcm.data._checks import check_choice, check_count, check_number
from tpcm.options._choices import CORRECTIONS
from tpcm.options._policy import policy
from tpcm.runtime._threads import make_run, n_threads

TAILS = tuple(_core.Tail.__members__)


@dataclass(frozen=True)
class Settings:
    """The arguments that the engine takes from a selector, as `TowerPCM` describes them."""

    estimator: Any = None
    x_model: Any = None
    n_resamples: int = 25
    adjust: bool = True
    tail: str = "auto"
    n_jobs: int | None = None
    verbose: bool = False
    is_omnibus: bool = False

    @property
    def run(self) -> _core.Run:
        return make_run(self.n_jobs)

    @property
    def test_policy(self) -> _core.Policy:
        return _core.omnibus_test_policy(policy.test) if self.is_omnibus else copy.copy(policy.test)

    @property
    def core_tail(self) -> _core.Tail:
        return _core.Tail.__members__[self.tail]


def check_settings(**settings: Any) -> None:
    """The arguments that several methods share."""
    for name, choices in (("adjust", (True, False)), ("tail", TAILS), ("correction", CORRECTIONS)):
        if name in settings:
            check_choice(name, settings[name], choices)
    for name in ("n_splits", "n_resamples"):
        if name in settings:
            check_count(name, settings[name])
    if "alpha" in settings:
        check_number("alpha", settings["alpha"], 0, 1, closed=False)
    if hasattr(settings.get("estimator"), "conditional_means"):
        raise TypeError(
            "estimator must be a regressor, not a model of X; the regressor comes first, then x_model"
        )
    n_threads(settings.get("n_jobs"))
