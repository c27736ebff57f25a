"""One class for each kind of y. docs/architecture.md shows how to add one."""

from tpcm.outcomes._base import Outcome
from tpcm.outcomes._quantitative import Quantitative
from tpcm.outcomes._read import as_outcome

__all__ = ["Outcome", "Quantitative", "as_outcome"]
