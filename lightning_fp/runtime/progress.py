"""Progress bars for the long steps outside training."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

# In seconds: work that ends sooner gets no bar, and a log gets a line this often at first.
_LONG, _FIRST_LINE = 2.0, 15.0
Item = TypeVar("Item")
# None leaves it to the work: only that which lasts is shown.
_shown = ContextVar[bool | None]("progress_shown", default=None)


class _Lines(tqdm):
    """For a log: whole lines, at times that double, and one at the end of work that lasted."""

    monitor_interval = 0
    disable: bool

    def __init__(self, *args: object, **kwargs: object) -> None:
        self._began, self._due = time.monotonic(), _FIRST_LINE
        layout = "{desc}: {percentage:.0f} % after {elapsed}{postfix}"
        super().__init__(*args, **{**kwargs, "bar_format": layout, "leave": False})

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None and (elapsed := time.monotonic() - self._began) >= self._due:
            self._due = 2 * elapsed
            print(self, file=sys.stderr, flush=True)
        return False

    def close(self) -> None:
        if not self.disable:
            self._due = _LONG
            self.display()
            self.disable = True
            self._decr_instances(self)


def bar(*args: object, **kwargs: object) -> tqdm:
    """tqdm's bar on a terminal or in a notebook, and a few lines anywhere else."""
    stream = sys.stderr
    if stream is None:
        return tqdm(*args, **{**kwargs, "disable": True})
    watched = stream.isatty() or type(stream).__module__.startswith("ipykernel")
    return (tqdm if watched else _Lines)(*args, **kwargs)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    return bar(items, desc=label, total=total, mininterval=0.5) if _shown.get() else items


@contextmanager
def long_work(label: str) -> Iterator[Callable[[float], None]]:
    """A bar that appears only if the work lasts. It yields what reports the share that is done."""
    if _shown.get() is False:
        yield lambda share: None
        return
    layout = "{l_bar}{bar}| {elapsed}"
    with bar(desc=label, total=1.0, delay=_LONG, leave=False, miniters=0, bar_format=layout) as own:

        def show(share: float) -> None:
            own.update(max(share - own.n, 0))

        yield show
