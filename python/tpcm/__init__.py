"""Conditional variable selection by the tower PCM test."""

from tpcm import datasets, gwas, plots
from tpcm._checks import TowerWarning
from tpcm._groups import groups_by_distance, groups_by_ld
from tpcm._runtime import get_cmake_dir, get_include, show_config
from tpcm._runtime import version_of as _version_of
from tpcm.inference import Diagnostics, Result
from tpcm.learners import AdditiveSplines
from tpcm.methods import GCM, HRT, PCM, Knockoffs, TowerGCM, TowerOmnibus, TowerPCM, tower_means, tower_test
from tpcm.models import (
    DiscreteHMM,
    Gaussian,
    GaussianCopula,
    GenotypeHMM,
    HaplotypeHMM,
    load_model,
    save_model,
)

__version__ = _version_of("tpcm")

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
    "save_model",
    "show_config",
    "tower_means",
    "tower_test",
]
