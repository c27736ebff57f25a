"""Conditional variable selection: which variables does y depend on, given all the others?

Start with `TowerOmnibus` for a table, and with `gwas.run` for genotype files.
"""

from importlib import import_module as _import_module

# A name is loaded from its module when it is first used, since SciPy and scikit-learn take seconds.
# __init__.pyi lists the same names for type checkers.
_SUBMODULES = ("datasets", "gwas", "plots")
_NAMES = {
    "data._checks": "TowerWarning",
    "data._groups": "groups_by_distance groups_by_ld",
    "runtime._config": "get_cmake_dir get_include show_config",
    "inference": "Diagnostics Result",
    "learners": "AdditiveSplines",
    "methods": "GCM HRT PCM Knockoffs TowerGCM TowerOmnibus TowerPCM tower_means tower_test",
    "models": "DiscreteHMM Gaussian GaussianCopula GenotypeHMM HaplotypeHMM load_model save_model",
    "reporting": "report",
}
_MODULE_OF = {name: module for module, names in _NAMES.items() for name in names.split()}

__all__ = sorted([*_SUBMODULES, *_MODULE_OF])


def __getattr__(name: str) -> object:
    if name == "__version__":
        found = _import_module("tpcm.runtime._extras").version_of("tpcm")
    elif name in _SUBMODULES:
        found = _import_module(f"tpcm.{name}")
    elif name in _MODULE_OF:
        found = getattr(_import_module(f"tpcm.{_MODULE_OF[name]}"), name)
    else:
        raise AttributeError(f"module 'tpcm' has no attribute {name!r}")
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
