"""Conditional variable selection by the tower PCM test."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tpcm import datasets, gwas, plots
    from tpcm._checks import TowerWarning
    from tpcm._groups import groups_by_distance, groups_by_ld
    from tpcm._runtime import get_cmake_dir, get_include, show_config
    from tpcm.inference import Diagnostics, Result
    from tpcm.learners import AdditiveSplines
    from tpcm.methods import (
        GCM,
        HRT,
        PCM,
        Knockoffs,
        TowerGCM,
        TowerOmnibus,
        TowerPCM,
        tower_means,
        tower_test,
    )
    from tpcm.models import (
        DiscreteHMM,
        Gaussian,
        GaussianCopula,
        GenotypeHMM,
        HaplotypeHMM,
        load_model,
        save_model,
    )
    from tpcm.reporting import report

    __version__: str

__all__ = [
    "GCM",
    "HRT",
    "PCM",
    "AdditiveSplines",
    "Diagnostics",
    "DiscreteHMM",
    "Gaussian",
    "GaussianCopula",
    "GenotypeHMM",
    "HaplotypeHMM",
    "Knockoffs",
    "Result",
    "TowerGCM",
    "TowerOmnibus",
    "TowerPCM",
    "TowerWarning",
    "datasets",
    "get_cmake_dir",
    "get_include",
    "groups_by_distance",
    "groups_by_ld",
    "gwas",
    "load_model",
    "plots",
    "report",
    "save_model",
    "show_config",
    "tower_means",
    "tower_test",
]

# A name is loaded from its module when it is first used, since SciPy and scikit-learn take seconds.
_SUBMODULES = ("datasets", "gwas", "plots")
_NAMES = {
    "_checks": "TowerWarning",
    "_groups": "groups_by_distance groups_by_ld",
    "_runtime": "get_cmake_dir get_include show_config",
    "inference": "Diagnostics Result",
    "learners": "AdditiveSplines",
    "methods": "GCM HRT PCM Knockoffs TowerGCM TowerOmnibus TowerPCM tower_means tower_test",
    "models": "DiscreteHMM Gaussian GaussianCopula GenotypeHMM HaplotypeHMM load_model save_model",
    "reporting": "report",
}


def _load(name: str) -> object:
    if name == "__version__":
        return _import_module("tpcm._extras").version_of("tpcm")
    if name in _SUBMODULES:
        return _import_module(f"tpcm.{name}")
    for module, names in _NAMES.items():
        if name in names.split():
            return getattr(_import_module(f"tpcm.{module}"), name)
    raise AttributeError(f"module 'tpcm' has no attribute {name!r}")


if not TYPE_CHECKING:  # so that type checkers still find a misspelt name

    def __getattr__(name: str) -> object:
        globals()[name] = _load(name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
