"""Independent, repeatable random streams."""

import zlib

import numpy as np
import torch

from lightning_fp.tensors import Matrix, Vectors


def stream(seed: int, *purpose: int | str) -> torch.Generator:
    """A generator that depends on the seed and on what it is for, and on nothing drawn before.

    Renaming a purpose changes its numbers, and so the results of a seed.
    """
    keys = [zlib.crc32(key.encode()) if isinstance(key, str) else key for key in purpose]
    state = np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)
    return torch.Generator().manual_seed(int(state[0]))


def normal(shape: tuple[int, ...], generator: torch.Generator) -> Vectors:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Vectors:
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def stratified(groups: int, size: int, generator: torch.Generator) -> Matrix:
    """(groups, size) numbers in [0, 1): each row has one in every part of width 1/size."""
    return (torch.arange(size) + uniform((groups, size), generator)) / size
