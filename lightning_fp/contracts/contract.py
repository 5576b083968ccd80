"""A contract is a class whose methods each test one promise of a base class."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, ClassVar, TypeVar

import torch

from lightning_fp.errors import InputError, cause_of
from lightning_fp.models.encoders import Encoder
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.densities import Gaussian
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.tensors import Matrices, States, Values

Test = TypeVar("Test", bound=Callable[[Any], None])
# By the base class that each is about. Defining a contract adds it.
CONTRACTS: dict[type, type["Contract"]] = {}
_NOISE = 0.3  # Of the example. It then spreads the state about as much as the start does.


class Broken(Exception):
    """How a promise was found to be broken."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Broken(otherwise)


def promise(text: str) -> Callable[[Test], Test]:
    """Marks a method of a contract as the test of this promise."""

    def marked(test: Test) -> Test:
        vars(test)["promise"] = text
        return test

    return marked


class _Pendulum(SDE):
    """Its drift depends on time and its noise on the state, so that no term of D[p] vanishes."""

    def __init__(self, noise: float) -> None:
        self.noise = noise

    def drift(self, x: States, t: Values) -> States:
        angle, speed = x.unbind(-1)
        return torch.stack([speed, 0.3 * t.cos() - angle.sin() - 0.2 * speed], -1)

    def diffusion(self, x: States, t: Values) -> Matrices:
        if not self.noise:
            return super().diffusion(x, t)
        return self.noise * (1 + 0.3 * x.sin())[..., None]


@cache
def example_problem(noise: float = _NOISE) -> Problem:
    """What a part is tested on if no problem is given."""
    return Problem(_Pendulum(noise), Gaussian([1, 0.5], [0.01, 0.04]), 1.0)


@cache
def example_pilot(noise: float = _NOISE) -> PilotRun:
    return PilotRun(example_problem(noise))


class Contract:
    """The promises of the class `base`. A subclass has those of the contract that it extends."""

    base: ClassVar[type]
    # Whether the part meets a problem at all.
    uses_problem: ClassVar[bool] = True
    # What stands in for a problem that is not given.
    example: ClassVar[str] = "a pendulum in two dimensions"

    def __init_subclass__(cls) -> None:
        if "base" in vars(cls):
            CONTRACTS[cls.base] = cls

    def __init__(self, part: Any, problem: Problem | None) -> None:
        self.part = part
        self.given_problem = problem
        self.generator = stream(0, "contract")

    @cached_property
    def problem(self) -> Problem:
        return self.given_problem or example_problem()

    def pilot_under(self, encoder: Encoder | None = None) -> PilotRun:
        """The problem's pilot run, in the coordinates that the encoder chooses."""
        if encoder is not None and type(encoder).choose is not Encoder.choose:
            return PilotRun(self.problem, encoder.choose)
        return PilotRun(self.problem) if self.given_problem else example_pilot()

    def overrides(self, method: str) -> bool:
        return getattr(type(self.part), method) is not getattr(self.base, method)

    def broken(self) -> list[str]:
        """Each promise that is not kept, and how. A test that cannot run has not passed."""
        names = dict.fromkeys(name for kind in type(self).__mro__[::-1] for name in vars(kind))
        tests = (getattr(type(self), name, None) for name in names)
        # By cause, since one exception would otherwise be listed under every promise.
        found: dict[str, str] = {}
        for test in tests:
            if callable(test) and (text := getattr(test, "promise", None)):
                try:
                    test(self)
                except Broken as error:
                    found.setdefault(str(error), text)
                except InputError as error:
                    found.setdefault(cause_of(error), text)
                except Exception as error:
                    found.setdefault(f"it raised {cause_of(error)}", text)
        return [f"{text}, but {cause}." for cause, text in found.items()]

    def require_of(self, contract: "Contract") -> None:
        """For a part that brings another part, which has a contract of its own."""
        broken = contract.broken()
        require(not broken, f"{type(contract.part).__name__} does not: {' '.join(broken)[:-1]}")
