"""Dosages, which are read as hard calls."""

from pathlib import Path

from tpcm.io._common import Note

HARD_CALL_THRESHOLD = 0.1  # PLINK 2's default distance of a dosage from the nearest count


def report_dosages(path: Path, n_dosages: int, n_lost: int, note: Note, scope: str = "") -> None:
    """Say how many dosages were too uncertain for a hard call; refuse a file that loses most."""
    lost = f"{n_lost:,} of {n_dosages:,} dosages{scope} ({n_lost / max(n_dosages, 1):.1%})"
    if n_lost > n_dosages / 2:
        raise ValueError(
            f"{path}: {lost} are more than {HARD_CALL_THRESHOLD} from 0, 1 or 2, so most calls would be missing. "
            "Keep only well-imputed variants, or make best-guess calls with plink2 --hard-call-threshold 0.49 "
            "--make-pgen (for a VCF, import it with --vcf FILE dosage=DS)."
        )
    note(f"{path}: dosages are read as hard calls; {lost} are too uncertain and count as missing.")
