"""The default regressors."""

from tpcm.learners._additive import AdditiveSplines

__all__ = ["AdditiveSplines"]
