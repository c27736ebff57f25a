"""How much memory each stage takes, and how many windows fit side by side."""

import os
from dataclasses import dataclass

from tpcm.gwas._panel import BLOCK_BYTES
from tpcm.inference._policy import policy

_MIB = 2**20
# The interpreter with NumPy, SciPy, scikit-learn and matplotlib.
_PROGRAM = 230 * _MIB


def machine_mib() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // _MIB


@dataclass(frozen=True)
class MemoryPlan:
    limit_mib: int
    samples: int
    variants: int
    table_columns: int

    @property
    def resident(self) -> int:
        """What stays all along: the program, and the tables of variants and samples."""
        return _PROGRAM + 600 * self.variants + self.samples * (400 + 120 * self.table_columns)

    @property
    def scan(self) -> int:
        packed = (self.samples + 3) // 4
        return 2 * min(BLOCK_BYTES, packed * self.variants) + 3 * packed * min(
            self.variants, policy.genome.screen
        )

    def shared(self, rows: int, inputs: int) -> int:
        """The regressor's inputs, and three copies of the shared regression while it is factorised."""
        return rows * 8 * (2 * inputs + 3 * min(inputs, policy.test.max_shared + self.table_columns))

    def window(self, rows: int, sites: int, tests: int) -> int:
        packed = 2 * min(BLOCK_BYTES, (self.samples + 3) // 4 * self.variants)
        return packed + 13 * _MIB + rows * (44 * sites + 48 * tests + 48 * self.table_columns + 600)

    def _require(self, needed: int, why: str) -> None:
        if needed > self.limit_mib * _MIB:
            raise ValueError(
                f"{why} needs {-(-needed // _MIB):,} MiB, but --memory is {self.limit_mib:,}; raise it, or analyse "
                "fewer samples or variants"
            )

    def describe(self, every_variant: bool) -> str:
        step, overlap = policy.genome.step, policy.genome.overlap
        window = self.window(
            self.samples, min(self.variants, step + 2 * overlap), step if every_variant else 8
        )
        self._require(self.resident + max(self.scan, window), "this run, even with a small model,")
        return (
            f"Memory plan: limit {self.limit_mib:,} MiB; {self.resident / _MIB:,.0f} for the program and its tables, "
            f"{self.scan / _MIB:,.0f} for scans, then {self.shared(self.samples, 100) / _MIB:,.0f} for each 100 "
            f"variants in the model and about {window / _MIB:,.0f} for each window under test."
        )

    def check_model(self, rows: int, inputs: int) -> None:
        self._require(self.resident + self.shared(rows, inputs), f"a model with {inputs:,} inputs")

    def windows_at_once(self, rows: int, inputs: int, sites: int, tests: int, threads: int) -> int:
        fixed, each = self.resident + self.shared(rows, inputs), self.window(rows, sites, tests)
        self._require(fixed + each, f"testing a model with {inputs:,} inputs")
        return int(min(threads, (self.limit_mib * _MIB - fixed) // each))
