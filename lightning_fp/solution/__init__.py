"""A trained density with its findings, its queries and its file."""

from lightning_fp.solution.loading import load
from lightning_fp.solution.solution import Solution

__all__ = ["Solution", "load"]
