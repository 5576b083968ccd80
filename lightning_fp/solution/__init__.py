"""A trained density with its findings, its queries and its file."""

from lightning_fp.solution.solution import Solution, load

__all__ = ["Solution", "load"]
