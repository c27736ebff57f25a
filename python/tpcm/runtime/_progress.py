"""Progress on standard error: each stage's name, its count and the time left."""

import contextlib
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from tqdm import tqdm

# Seconds between lines of progress, where standard error is no terminal.
LOG_INTERVAL = 15.0
# Unasked, a stage shows once it has taken so many seconds, and only where someone may be watching.
UNASKED_DELAY = 3.0


class _Lines:
    """Standard error as a log file wants it: each redrawing of a bar is a line of its own."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _keep_ticking(reference: "weakref.ref[Any]") -> None:
    """One step may be a user's whole fit, during which nothing else would draw the bar."""
    while (bar := reference()) is not None and not bar.disable:
        if time.time() >= max(bar.start_t + bar.delay, bar.last_print_t + max(bar.mininterval, 1)):
            bar.refresh()
            bar.last_print_t = time.time()
        del bar
        time.sleep(1)


def progress_bar(
    verbose: bool, description: str, iterable: Any = None, total: int | None = None, delay: float = 0
) -> Any:
    """If `verbose`, it first shows after `delay` seconds. TQDM_DISABLE=1 in the environment hides it."""
    is_watched = _is_watched()
    style: dict[str, Any] = {"file": sys.stderr, "delay": delay}
    if not verbose:
        style |= {"delay": UNASKED_DELAY, "leave": False} if is_watched else {"disable": True}
    elif not is_watched:
        style |= {
            "file": _Lines(),
            "bar_format": "{desc}: {n_fmt} of {total_fmt} in {elapsed}, {remaining} left",
            "mininterval": LOG_INTERVAL,
            "maxinterval": LOG_INTERVAL,
            "position": 0,
        }
    total = len(iterable) if total is None and hasattr(iterable, "__len__") else total
    bar = tqdm(desc=description, total=total, miniters=1, smoothing=0, **style)
    if not bar.disable:
        threading.Thread(target=_keep_ticking, args=(weakref.ref(bar),), daemon=True).start()
    return bar if iterable is None else _counted(bar, iterable)


def _counted(bar: Any, iterable: Iterable[Any]) -> Iterator[Any]:
    with bar:
        for item in iterable:
            yield item
            bar.update()


@contextlib.contextmanager
def pass_counter(
    verbose: bool, description: str, delay: float = 0
) -> Iterator[Callable[[int, int], None] | None]:
    """A progress callback for the core."""
    with progress_bar(verbose, description, delay=delay) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield None if bar.disable else advance


def say(verbose: bool, message: str) -> None:
    if verbose:
        tqdm.write(message, file=sys.stderr)
