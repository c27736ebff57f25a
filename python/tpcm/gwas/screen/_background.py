"""What the rest of the genome explains of y: clear causes by least squares, and a polygenic term by a ridge."""

from dataclasses import dataclass, replace

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.data._panel import Panel
from tpcm.options._policy import policy


@dataclass(frozen=True)
class Background:
    """A joint fit of y to the variants at `places`: first the clear causes, and then any markers."""

    places: Array
    panel: Panel
    n_clear: int
    beta: Array
    inverse: Array  # of the penalised Gram matrix
    heritability: float  # the markers' share of what the clear causes leave

    def in_memory(self) -> "Background":
        return replace(self, panel=self.panel.in_memory())


def find_markers(screened: Screened, cohort: Cohort, run: _core.Run) -> _core.PolygenicMarkers:
    """Those of the polygenic term, if one is called for. They do not depend on y."""
    return _core.find_markers(
        screened.panel.for_core(),
        screened.contig,
        policy.locus.reach,
        cohort.for_core(),
        policy.screen,
        run,
    )


def fit_background(
    screened: Screened, cohort: Cohort, candidates: Array, markers: _core.PolygenicMarkers, run: _core.Run
) -> Background:
    panel = screened.panel
    fit = _core.fit_background(
        panel.for_core(), cohort.for_core(), candidates, markers.places, markers.xx, policy.screen, run
    )
    return Background(panel=panel.take(fit.places), **fit._asdict())
