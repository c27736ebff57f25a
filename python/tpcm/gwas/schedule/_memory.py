"""How much memory each stage takes, and how many windows fit side by side."""

import os
from dataclasses import dataclass, replace

from tpcm.gwas.schedule._container import container_mib
from tpcm.io import Note
from tpcm.options._policy import policy

_MIB = 2**20
# A pass reads the files in blocks, on so many threads at most. A panel that is read again and again is held if small.
BLOCK_BYTES, MOST_READERS, HELD_BYTES = 16 * _MIB, 8, 128 * _MIB
# The interpreter with NumPy, SciPy, scikit-learn and matplotlib.
_PROGRAM = 230 * _MIB
# With more, a pass is no quicker for each, and a run that is stopped has finished fewer.
_MOST_TRAITS = 16


def memory_limit(asked: int | None, note: Note) -> int:
    """In MiB. By default half of what there is."""
    container = container_mib()
    if asked is None:
        return int(min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // _MIB, container)) // 2
    if asked > container:
        note(f"--memory is lowered from {asked:,} to {container:,} MiB, the limit of this container or job.")
    return int(min(asked, container))


@dataclass(frozen=True)
class MemoryPlan:
    limit_mib: int
    samples: int
    variants: int
    table_columns: int
    has_dosages: bool = False
    threads: int = 1
    traits_at_once: int = 1

    @property
    def row_bytes(self) -> int:
        """Of one variant as it is stored."""
        return 2 * self.samples if self.has_dosages else (self.samples + 3) // 4

    @property
    def block(self) -> int:
        """What one reader holds."""
        return 2 * min(BLOCK_BYTES, self.row_bytes * self.variants)

    @property
    def resident(self) -> int:
        """What stays all along: the program, and the tables of variants and samples."""
        tables = 600 * self.variants + self.samples * (400 + 120 * self.table_columns)
        return _PROGRAM + tables + (self.traits_at_once - 1) * self._waiting_trait

    @property
    def _waiting_trait(self) -> int:
        """What a trait holds from its share of the passes until its turn."""
        return 200 * self.variants + self._background(self._largest_background) // 4

    @property
    def _largest_background(self) -> int:
        return (
            min(policy.screen.max_active, self.samples // policy.screen.rows_per_active)
            + policy.screen.markers
        )

    def for_traits(self, count: int) -> "MemoryPlan":
        """As many share their passes as fit into half of what the largest stage of one trait leaves."""
        largest = self._background(self._largest_background) + max(
            self.scan, HELD_BYTES + self.threads * self.locus
        )
        spare = max(self.limit_mib * _MIB - self.resident - largest, 0)
        return replace(self, traits_at_once=min(count, _MOST_TRAITS, 1 + spare // 2 // self._waiting_trait))

    @property
    def processes(self) -> int:
        """How many, this one included, may decode a file side by side."""
        spare = self.limit_mib * _MIB - self.resident
        return max(1, min(self.threads, 1 + spare // (_PROGRAM + 100 * self.samples)))

    @property
    def scan(self) -> int:
        return min(self.threads, MOST_READERS) * self.block + 3 * self.row_bytes * min(
            self.variants, policy.screen.added_per_scan
        )

    def shared(self, rows: int, inputs: int) -> int:
        """The regressor's inputs, and three copies of the shared regression while it is factorised."""
        return rows * 8 * (2 * inputs + 3 * min(inputs, policy.test.max_shared + self.table_columns))

    def window(self, rows: int, sites: int, tests: int) -> int:
        return self.block + 13 * _MIB + rows * (44 * sites + 48 * tests + 48 * self.table_columns + 600)

    def _require(self, needed: int, why: str) -> None:
        if needed > self.limit_mib * _MIB:
            raise ValueError(
                f"{why} needs {-(-needed // _MIB):,} MiB, but --memory is {self.limit_mib:,}; raise it, and any "
                "limit of the container or job, or analyse fewer samples or variants"
            )

    def describe(self, method: str) -> str:
        step, overlap = policy.window_step, policy.window_overlap
        window = self.window(
            self.samples, min(self.variants, step + 2 * overlap), step if method == "tgcm" else 8
        )
        self._require(self.resident + max(self.scan, window), "this run, even with a small model,")
        tests = (
            f"about {self.locus / _MIB:,.0f} for each locus under test"
            if method == "omnibus"
            else f"{self.shared(self.samples, 100) / _MIB:,.0f} for each 100 variants in the model and about "
            f"{window / _MIB:,.0f} for each window under test"
        )
        return (
            f"Memory plan: limit {self.limit_mib:,} MiB; {self.resident / _MIB:,.0f} for the program and its tables, "
            f"{self.scan / _MIB:,.0f} for scans, then {tests}."
        )

    def _background(self, columns: int) -> int:
        """Its Gram matrix, with the copies that are factorised."""
        return 4 * 8 * min(columns, self.variants) ** 2

    def check_background(self, candidates: int) -> None:
        needed = self._background(candidates + policy.screen.markers)
        self._require(self.resident + needed, f"a background of {candidates:,} variants")

    @property
    def locus(self) -> int:
        rules = policy.locus
        sites = min(self.variants, rules.correlated + 2 * (rules.near_distance + rules.flank))
        # The neighbourhood, the last one and a copy with bends; then the test step's few hundred columns.
        return self.block + self.samples * (8 * sites + 96 * self.table_columns + 1500)

    def loci_at_once(self, background: int, threads: int) -> int:
        held = min(background * self.row_bytes, HELD_BYTES)
        fixed, each = self.resident + self._background(background) // 4 + held, self.locus
        self._require(fixed + each, "testing a locus")
        return int(min(threads, (self.limit_mib * _MIB - fixed) // each))

    def check_model(self, rows: int, inputs: int) -> None:
        self._require(self.resident + self.shared(rows, inputs), f"a model with {inputs:,} inputs")

    def windows_at_once(self, rows: int, inputs: int, sites: int, tests: int, threads: int) -> int:
        fixed, each = self.resident + self.shared(rows, inputs), self.window(rows, sites, tests)
        self._require(fixed + each, f"testing a model with {inputs:,} inputs")
        return int(min(threads, (self.limit_mib * _MIB - fixed) // each))
