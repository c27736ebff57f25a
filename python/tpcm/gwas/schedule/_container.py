"""The memory that a container or a batch job allows this process."""

import math
from contextlib import suppress
from itertools import product
from pathlib import Path

_MIB = 2**20


def container_mib(root: Path = Path("/")) -> float:
    """The tightest limit of this process's control group and those above it, as Docker and SLURM set them."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return math.inf
    limit = math.inf
    for _, controllers, name in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, files = (
            ("memory", ["memory.limit_in_bytes"]) if controllers else ("", ["memory.max", "memory.high"])
        )
        group = Path(name.lstrip("/"))
        # Inside a container, its own group is mounted as the top one.
        for folder, file in product([group, *group.parents], files):
            with suppress(OSError, ValueError):  # "max" is no limit
                limit = min(limit, int((root / "sys/fs/cgroup" / mount / folder / file).read_text()) // _MIB)
    return limit
