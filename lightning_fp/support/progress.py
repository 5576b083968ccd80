"""Progress bars for the long steps outside training."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

_LONG = 2.0
Item = TypeVar("Item")
_shown = ContextVar("progress_shown", default=False)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    return tqdm(items, desc=label, total=total, disable=not _shown.get(), mininterval=0.5)


@contextmanager
def long_work(label: str) -> Iterator[Callable[[float], None]]:
    """A bar that appears only if the work lasts. It yields what reports the share that is done."""
    layout = "{l_bar}{bar}| {elapsed}"
    with tqdm(
        desc=label, total=1.0, delay=_LONG, leave=False, miniters=0, bar_format=layout
    ) as bar:

        def show(share: float) -> None:
            bar.update(max(share - bar.n, 0))

        yield show
