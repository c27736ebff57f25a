"""Laws of X."""

from tpcm.models._clusters import GenotypeHMM, HaplotypeHMM
from tpcm.models._copula import GaussianCopula
from tpcm.models._discrete import DiscreteHMM
from tpcm.models._gaussian import Gaussian
from tpcm.models._storage import load_model, save_model

__all__ = [
    "DiscreteHMM",
    "Gaussian",
    "GaussianCopula",
    "GenotypeHMM",
    "HaplotypeHMM",
    "load_model",
    "save_model",
]
