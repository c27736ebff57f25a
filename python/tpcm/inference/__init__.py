"""Statistics, tails, multiplicity and the result."""

from tpcm.inference._diagnostics import Diagnostics
from tpcm.inference._result import Result

__all__ = ["Diagnostics", "Result"]
