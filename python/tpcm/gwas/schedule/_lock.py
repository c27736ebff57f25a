"""Keeps two runs from writing to one --out."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path


def _take(path: Path, prefix: Path) -> int:
    """The open file. The system frees its lock when the process ends, so a killed run leaves none."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise ValueError(
                f"another run is writing to --out {prefix}. Wait for it to end, or choose another prefix."
            ) from None
        except OSError:
            # Some network file systems have no locks, and a run must still be possible there.
            return descriptor
        # The run that held the lock may have removed the file just now.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


@contextlib.contextmanager
def output_lock(prefix: Path) -> Iterator[None]:
    path = prefix.with_name(prefix.name + ".tpcm-lock").absolute()
    try:
        descriptor = _take(path, prefix)
    except OSError as error:
        raise OSError(f"cannot write to --out {prefix}: {error.strerror}. Choose another folder.") from error
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
        os.close(descriptor)
