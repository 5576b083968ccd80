"""The test that anyone can run on a subclass of their own."""

from importlib import import_module

import torch

from lightning_fp.contracts.contract import CONTRACTS
from lightning_fp.errors import InputError, brief
from lightning_fp.problems.problem import Problem

# The solver's contracts. Those of forces and orbit charts come with `lfp.orbits`.
_MODULES = "charts", "densities", "dynamics", "events", "models", "training"


def check_contract(part: object, problem: Problem | None = None) -> None:
    """Tests that a part of your own does what its base class promises, or raises an `InputError`.

    It compares the part with autograd, differences, SciPy or its own samples, at some hundreds of
    fixed points. The error names each broken promise. Nothing is trained, and no weight is changed.

    >>> class Stretch(lfp.Chart):
    ...     forward, inverse = lambda self, x, t: x.asinh(), lambda self, z, t: z.sinh()
    >>> lfp.check_contract(Stretch())
    >>> Stretch.log_jacobian = lambda self, z, t: z.sum(-1)
    >>> lfp.check_contract(Stretch())
    Traceback (most recent call last):
    lightning_fp.errors.InputError: Stretch breaks the contract of Chart...

    Args:
        part: An instance of a subclass of `DensityModel`, `ErrorModel`, `Network`, `Encoder`,
            `DensityLoss`, `Proposal`, `SDE`, `Flow`, `Extension`, `Density`, `Chart`, `Event` or
            `orbits.Force`.
        problem: Gives the dimension, the states and the times at which the part is tested. By
            default a pendulum in two dimensions, or a low orbit for a force or an orbit's chart.
    """
    if isinstance(part, type):
        raise InputError(
            f"check_contract takes an instance, such as {part.__name__}(), not a class"
        )
    if not isinstance(problem, Problem | None):
        raise InputError(f"problem must be a Problem, not {brief(problem)}: see lfp.load_problem")
    for name in _MODULES:
        import_module(f"lightning_fp.contracts.{name}")
    base = next((kind for kind in type(part).__mro__ if kind in CONTRACTS), None)
    if base is None:
        known = ", ".join(sorted(kind.__name__ for kind in CONTRACTS))
        raise InputError(f"a {type(part).__name__} has no contract. These have one: {known}")
    contract = CONTRACTS[base](part, problem)
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        broken = contract.broken()
    if not broken:
        return
    lines = [f"{type(part).__name__} breaks the contract of {base.__name__}:"]
    lines += [f"- {line}" for line in broken]
    if problem is None and contract.uses_problem:
        lines.append(f"It was tested on {contract.example}. If it is not for that, pass `problem`.")
    raise InputError("\n".join(lines))
