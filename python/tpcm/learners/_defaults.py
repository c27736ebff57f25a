"""What `estimator=None` chooses among, for each kind of y."""

from tpcm.learners._candidates import CLASSIFIERS, REGRESSORS
from tpcm.learners._choose import Candidate
from tpcm.learners._classes import MULTICLASS
from tpcm.outcomes import Outcome


def default_learners(y: Outcome) -> tuple[Candidate, ...]:
    if y.has_many_outputs:
        return MULTICLASS
    return CLASSIFIERS if y.has_classes else REGRESSORS
