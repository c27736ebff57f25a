"""Which BLAS a peer runs on. PLINK 2 and susieR can be three times slower on the reference one."""

import os
import re
import subprocess
from pathlib import Path

_QUICK_ARGUMENTS = {"plink2": ["--version"], "Rscript": ["-e", "1"]}
_TUNED = re.compile("openblas|mkl|blis|flexiblas|atlas", re.IGNORECASE)


def require_tuned_blas(program: str) -> None:
    """Prints what the dynamic loader gives the program, and refuses the reference BLAS."""
    environment = os.environ | {"LD_DEBUG": "libs"}
    run = subprocess.run(
        [program, *_QUICK_ARGUMENTS[program]], env=environment, capture_output=True, text=True
    )
    loaded = {str(Path(path).resolve()) for path in re.findall(r"calling init: (\S+)", run.stderr)}
    tuned = sorted(filter(_TUNED.search, loaded))
    if not tuned and (reference := [path for path in loaded if "blas" in Path(path).name.lower()]):
        raise SystemExit(
            f"{program} runs on the reference BLAS ({reference[0]}), so a ratio to it would flatter us. "
            "Install a tuned one, such as Debian's libopenblas0-pthread."
        )
    print(f"The BLAS of {program}: {Path(tuned[-1]).name if tuned else 'built in'}\n", flush=True)
