"""Remembers which tensors hold values that came from one source, while code is being traced."""

from collections.abc import Iterator

from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef


def tensors_in(value: object) -> Iterator[Tensor]:
    """The tensors in an operation's arguments or result, however those are nested."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from tensors_in(part)
    elif isinstance(value, dict):
        yield from tensors_in([*value.values()])
    elif isinstance(value, slice):
        yield from tensors_in([value.start, value.stop, value.step])


def _addresses(tensor: Tensor) -> set[int]:
    """Those of its storage and of its data, if it has any.

    A storage keeps its own when it is resized. Two that wrap one array share only their data's.
    """
    storage = tensor.untyped_storage()
    return {StorageWeakRef(storage).cdata, storage.data_ptr()} - {0}


class MarkedMemory:
    """It marks memory and not tensors, so that views and assignments in place are seen."""

    def __init__(self, source: Tensor) -> None:
        # The tensors are kept, so that no other one gets their addresses.
        self._marked = dict.fromkeys(_addresses(source), source)

    def mark(self, tensor: Tensor) -> None:
        self._marked |= dict.fromkeys(_addresses(tensor), tensor)

    def count(self, value: object) -> int:
        """How many of the tensors in `value` lie in marked memory."""
        return sum(bool(self._marked.keys() & _addresses(one)) for one in tensors_in(value))
