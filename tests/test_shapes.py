"""The shapes in the annotations are those that the functions get and return."""

import gc
import inspect
import sys
import typing
from collections import Counter
from types import FunctionType

import pytest
import torch
from jaxtyping import AbstractArray, jaxtyped
from systems import TINY, Pendulum

import lightning_fp as lfp
from lightning_fp.pipeline.run import Run
from lightning_fp.pipeline.settings import Settings
from lightning_fp.space.conjunctions.assessment import collision_probability


def fits(value, hint):
    if isinstance(hint, type) and issubclass(hint, AbstractArray):
        return isinstance(value, hint)
    if typing.get_origin(hint) is tuple and ... not in hint.__args__:
        return all(map(fits, value, hint.__args__))
    return True


class ShapeChecker:
    """Looks at the first calls of each of the package's functions."""

    def __init__(self):
        self.hints = {
            id(one.__code__): one.__annotations__
            for one in gc.get_objects()
            if type(one) is FunctionType
            and str(one.__module__).startswith("lightning_fp")
            and "jaxtyping" in str(one.__annotations__)
            and not inspect.isgeneratorfunction(one)
            and not hasattr(one, "__wrapped__")
            and "__create_fn__" not in one.__code__.co_qualname
        }
        self.calls, self.wrong, self.arguments = Counter(), set(), {}

    def __call__(self, frame, event, result):
        code = id(frame.f_code)  # Hashing the code itself would take most of the time.
        if event == "call" and code in self.hints and self.calls[code] < 20:
            self.calls[code] += 1
            self.arguments[frame] = dict(frame.f_locals)
        elif event == "return" and frame in self.arguments:
            values = self.arguments.pop(frame) | ({} if result is None else {"return": result})
            with jaxtyped("context"):
                for name, hint in self.hints[code].items():
                    if name in values and not fits(values[name], hint):
                        self.wrong.add(f"{frame.f_code.co_qualname}: {name}")

    def __enter__(self):
        sys.setprofile(self)
        return self

    def __exit__(self, *_):
        sys.setprofile(None)


@pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
def test_a_run_and_a_collision_keep_to_their_shapes(request):
    problem = lfp.Problem(Pendulum(), lfp.Gaussian([1, 0], [0.05, 0.05]), 0.1)
    run = Run(Settings(problem, TINY).plan(), None)
    with ShapeChecker() as checker:
        run.execute().solution.probability(lfp.Ball([1, 0], 0.3), 0.05, cells=100, simulate=False)
        collision_probability(
            request.config.rootpath / "examples/conjunction.cdm", relative_error=0.2
        )
    assert len(checker.calls) > 150 and not checker.wrong


def test_a_wrong_shape_is_noticed():
    event = lfp.Box([0], [1])
    with ShapeChecker() as checker:
        event.contains(torch.ones(3, 1, dtype=torch.int64))
    assert checker.wrong == {"Box.contains: x"}
