"""Runs the benchmarks behind the headline figures of speed, each in a process of its own."""

import subprocess
import sys

COMMANDS = (
    "tables targets real",
    "scale plink --people 8000 --variants 10000 --causes 20",
    "scale plink --people 8000 --variants 10000 --causes 20 --no-plots",
    "scale plink --people 20000 --variants 20000 --causes 100 --missing 0.01",
    "scale plink --people 100000 --variants 100000 --causes 1000",
    "scale traits --people 20000 --variants 20000 --causes 100",
    "imputed formats --formats pgen bgen",
    "sequence_speed",
    "speed discrete towers",
)

if __name__ == "__main__":
    for command in COMMANDS:
        print(f"## python -m bench.{command}\n", flush=True)
        subprocess.run([sys.executable, "-m", *f"bench.{command}".split()], check=True)
