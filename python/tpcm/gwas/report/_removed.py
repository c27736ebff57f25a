"""Variants that were left out of the analysis, and may be the cause behind a finding.

Each test is conditional on the analysed variants alone, so the proxies of a removed cause are selected in its place.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tpcm._checks import Array, listing
from tpcm._runtime import make_run
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.data._tally import tally
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.screen._linkage import linkage
from tpcm.gwas.screen._marginal import Marginal, scan_marginally
from tpcm.inference._policy import policy
from tpcm.inference._result import z_sizes
from tpcm.io import Genotypes, Note, Reader, Workshop

# Every test allows for these anyway: through the record that they repeat, or as covariates.
_ALLOWED_FOR = ("duplicate", "conditioned")
_ANYWHERE = ("unplaced", "no_position")
# Of disk, for variants that must be decoded first.
_BYTES_AT_ONCE = 2**32
# A copy of the lead counts as stronger, despite rounding.
_TIE = 1 - 1e-4


class StandIn(NamedTuple):
    """What a finding may stand in for."""

    variant: int  # among the input variants
    r: float  # the size of its correlation with the finding's lead
    z: float  # the size of its own association


class _Scanned(NamedTuple):
    panel: Panel
    seen: Array
    z: Array


def _z_sizes(marginal: Marginal) -> Array:
    return z_sizes(np.nan_to_num(marginal.neg_log10_p))


@dataclass(frozen=True)
class RemovedVariants:
    genotypes: Genotypes
    screened: Screened
    cohort: Cohort
    jobs: Jobs
    folder: Path

    def _candidates(self, leads: Array) -> Iterator[Array]:
        """For each lead, the nearest removed variants on each side, and those whose place is unknown."""
        variants, status, most = self.genotypes.variants, self.screened.status, policy.genome.removed_reach
        is_removed = ~np.isin(status, ("", *_ALLOWED_FOR))
        is_anywhere = np.isin(variants.status, _ANYWHERE)
        anywhere = np.flatnonzero(is_removed & is_anywhere)[:most]
        placed, contig = np.flatnonzero(is_removed & ~is_anywhere), None
        for lead in self.screened.panel.variants[leads]:
            if variants.contig[lead] != contig:
                contig = variants.contig[lead]
                own = placed[variants.contig[placed] == contig]
                own = own[np.argsort(variants.position[own], kind="stable")]
                positions = variants.position[own]
            middle = np.searchsorted(positions, variants.position[lead])
            yield np.append(own[max(middle - most, 0) : middle + most], anywhere)

    def _scan(self, reader: Reader, variants: Array) -> _Scanned:
        """Those of the variants that vary in the cohort."""
        (counts,) = tally(reader, variants, [self.cohort.samples], self.jobs)
        sd = np.sqrt(counts.variation / len(self.cohort.samples))
        varies = counts.variation >= policy.genome.least_variation
        panel, seen = Panel(reader, variants, counts.mean, sd).take(varies), counts.seen[varies]
        z = (
            _z_sizes(scan_marginally([panel], [seen], [self.cohort], self.jobs)[0])
            if len(panel)
            else np.empty(0)
        )
        return _Scanned(panel, seen, z)

    def _stand_ins(self, lead: int, lead_z: float, candidates: Array, scanned: _Scanned) -> list[StandIn]:
        samples, panel = self.cohort.samples, scanned.panel
        # A variant that lacks many calls is judged by what it would show with as many as the lead.
        z = scanned.z * np.sqrt(np.maximum(self.screened.seen[lead] / scanned.seen, 1))
        stronger = np.flatnonzero(np.isin(panel.variants, candidates) & (z >= _TIE * lead_z))
        if not len(stronger):
            return []
        own = self.screened.panel.take(np.array([lead]))
        r = linkage(panel.take(stronger), own, samples, make_run(self.jobs.threads))[:, 0]
        is_linked = r > policy.test.close_proxy.at(len(samples))
        # The mean stood in for missing calls, which shrank the correlation.
        r = np.minimum(r * np.sqrt(len(samples) / scanned.seen[stronger]), 1)
        columns = (panel.variants[stronger], r, z[stronger])
        return list(map(StandIn, *(column[is_linked].tolist() for column in columns)))

    def stronger_than(self, leads: Array, marginal: Marginal) -> dict[int, StandIn]:
        """By place, for those of the ascending leads that have one: the variant that explains most of the lead."""
        reader, is_wanted = self.genotypes.reader, np.zeros(len(self.screened.status), bool)
        for candidates in self._candidates(leads):
            is_wanted[candidates] = True
        wanted, step = np.flatnonzero(is_wanted), max(1, _BYTES_AT_ONCE // reader.row_bytes)
        lead_z, best = _z_sizes(marginal)[leads], dict[int, StandIn]()
        for first in range(0, len(wanted), step):
            part = wanted[first : first + step]
            with tempfile.TemporaryDirectory(dir=self.folder) as folder:
                scanned = self._scan(
                    reader.prepared(part, Workshop(Path(folder)), lambda message: None), part
                )
                for lead, z, candidates in zip(leads.tolist(), lead_z, self._candidates(leads), strict=True):
                    found = [best[lead]] if lead in best else []
                    if found := found + self._stand_ins(lead, z, candidates, scanned):
                        best[lead] = max(found, key=lambda each: each.r * each.z)
        return best

    def mark(self, tables: list[tuple[dict[str, Array], Array]], marginal: Marginal, note: Note) -> None:
        """Adds three columns to each table. Beside it is the place of each row's lead, or -1 if it is no finding."""
        leads = np.unique(np.concatenate([places[places >= 0] for _, places in tables]))
        try:
            found = self.stronger_than(leads, marginal)
        except ValueError as fault:  # it may be why they were left out
            note(f"Warning: the findings could not be compared with the variants that were removed. {fault}")
            found = {}
        ids, status = self.genotypes.variants.id, self.screened.status
        for table, places in tables:
            names, reasons = np.full((2, len(places)), None)
            r2 = np.full(len(places), np.nan)
            for row in np.flatnonzero(np.isin(places, list(found))):
                variant, r, _ = found[places[row]]
                names[row], reasons[row], r2[row] = ids[variant], status[variant], round(r**2, 3)
            table.update(stronger_removed_variant=names, removed_status=reasons, removed_r2=r2)
        if removed := sorted({each.variant for each in found.values()}):
            named = listing([f"{ids[variant]} ({status[variant]})" for variant in removed])
            note(
                f"Warning: some findings may stand in for a linked variant that was removed, and is more strongly "
                f"associated: {named}. Their rows name it under stronger_removed_variant. Keep it in, if it is sound."
            )
