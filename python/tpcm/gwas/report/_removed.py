"""Variants that were left out of the analysis, and may be the cause behind a finding.

Each test is conditional on the analysed variants alone, so the proxies of a removed cause are selected in its place.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tpcm.data._checks import Array, listing
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.data._tally import tally
from tpcm.gwas.schedule._jobs import Jobs, batched
from tpcm.gwas.screen._linkage import linkage
from tpcm.gwas.screen._marginal import Marginal, scan_marginally
from tpcm.inference._normal_scores import two_sided_scores
from tpcm.io import CacheSpace, Genotypes, Note, Reader
from tpcm.options._policy import policy
from tpcm.runtime._threads import make_run

# Every test allows for these anyway: through the record that they repeat, or as covariates.
_ALLOWED_FOR = ("duplicate", "conditioned")
_ANYWHERE = ("unplaced", "no_position")
# Of disk, for variants that must be decoded first.
_BYTES_AT_ONCE = 2**32
# A copy of the lead counts as stronger, despite rounding.
_TIE = 1 - 1e-4
# A finding is compared with so many removed variants on each side: over 100 kb of the densest imputed panels.
_REMOVED_REACH = 5000


class StrongerVariant(NamedTuple):
    """What a finding may stand in for."""

    variant: int  # among the input variants
    r: float  # the size of its correlation with the finding's lead
    z: float  # the size of its own association


class _Scanned(NamedTuple):
    panel: Panel
    seen: Array
    z: Array


def _marginal_scores(marginal: Marginal) -> Array:
    return two_sided_scores(np.nan_to_num(marginal.neg_log10_p))


@dataclass(frozen=True)
class RemovedVariants:
    genotypes: Genotypes
    screened: Screened
    cohort: Cohort
    jobs: Jobs
    folder: Path

    def _candidates(self, leads: Array) -> Iterator[Array]:
        """For each lead, the nearest removed variants on each side, and those whose place is unknown."""
        variants, status, most = self.genotypes.variants, self.screened.status, _REMOVED_REACH
        is_removed = ~np.isin(status, ("", *_ALLOWED_FOR))
        is_anywhere = np.isin(variants.status, _ANYWHERE)
        anywhere = np.flatnonzero(is_removed & is_anywhere)[:most]
        placed, contig = np.flatnonzero(is_removed & ~is_anywhere), None
        for lead in self.screened.panel.variants[leads]:
            if variants.contig[lead] != contig:
                contig = variants.contig[lead]
                on_contig = placed[variants.contig[placed] == contig]
                on_contig = on_contig[np.argsort(variants.position[on_contig], kind="stable")]
                positions = variants.position[on_contig]
            middle = np.searchsorted(positions, variants.position[lead])
            yield np.append(on_contig[max(middle - most, 0) : middle + most], anywhere)

    def _scan(self, reader: Reader, variants: Array) -> _Scanned:
        """Those of the variants that vary in the cohort."""
        (counts,) = tally(reader, variants, [self.cohort.samples], self.jobs)
        sd = np.sqrt(counts.variation / len(self.cohort.samples))
        varies = counts.variation >= policy.least_variation
        panel, seen = Panel(reader, variants, counts.mean, sd).take(varies), counts.seen[varies]
        z = (
            _marginal_scores(scan_marginally([panel], [seen], [self.cohort], self.jobs)[0])
            if len(panel)
            else np.empty(0)
        )
        return _Scanned(panel, seen, z)

    def _stronger_variants(
        self, lead: int, lead_z: float, candidates: Array, scanned: _Scanned
    ) -> list[StrongerVariant]:
        samples, panel = self.cohort.samples, scanned.panel
        # A variant that lacks many calls is judged by what it would show with as many as the lead.
        z = scanned.z * np.sqrt(np.maximum(self.screened.seen[lead] / scanned.seen, 1))
        stronger = np.flatnonzero(np.isin(panel.variants, candidates) & (z >= _TIE * lead_z))
        if not len(stronger):
            return []
        of_lead = self.screened.panel.take(np.array([lead]))
        r = linkage(panel.take(stronger), of_lead, samples, make_run(self.jobs.threads))[:, 0]
        is_linked = r > policy.test.close_proxy.at(len(samples))
        # The mean stood in for missing calls, which shrank the correlation.
        r = np.minimum(r * np.sqrt(len(samples) / scanned.seen[stronger]), 1)
        columns = (panel.variants[stronger], r, z[stronger])
        return list(map(StrongerVariant, *(column[is_linked].tolist() for column in columns)))

    def stronger_than(self, leads: Array, marginal: Marginal) -> dict[int, StrongerVariant]:
        """By place, for those of the ascending leads that have one: the variant that explains most of the lead."""
        reader, is_wanted = self.genotypes.reader, np.zeros(len(self.screened.status), bool)
        for candidates in self._candidates(leads):
            is_wanted[candidates] = True
        wanted, step = np.flatnonzero(is_wanted), max(1, _BYTES_AT_ONCE // reader.row_bytes)
        lead_z, best = _marginal_scores(marginal)[leads], dict[int, StrongerVariant]()
        for part in batched(wanted, step):
            with tempfile.TemporaryDirectory(dir=self.folder) as folder:
                scanned = self._scan(
                    reader.prepared(part, CacheSpace(Path(folder)), lambda message: None), part
                )
                for lead, z, candidates in zip(leads.tolist(), lead_z, self._candidates(leads), strict=True):
                    found = [best[lead]] if lead in best else []
                    if found := found + self._stronger_variants(lead, z, candidates, scanned):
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
