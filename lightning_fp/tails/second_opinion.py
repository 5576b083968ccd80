"""When forward paths must check reversed ones, and what the two say together.

Reversed paths follow the slopes of a density, so they can overlook a route into the event. Forward
paths of the true SDE search for every route, but seldom end in a small event.
"""

import math
from dataclasses import replace

from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.dependence import reads_state
from lightning_fp.problems.problem import Problem
from lightning_fp.tails.estimator import Correction

_UNCONFIRMED = (
    "the noise depends on the state, so only forward paths can rule out another route into the "
    "event, and they fell short"
)
_ANOTHER_ROUTE = "forward paths found a route into the event that reversed paths overlook"


def noise_may_hide_a_route(given: Problem) -> bool:
    """Whether the noise, as its author wrote it, may be stronger where no usual path goes.

    A satellite brings a costly flow, and its noise only turns with the orbit.
    """
    if given.sde.make_flow().cost > 1:
        return False
    written, z = given.sde.as_written(), given.initial.draw(1, stream(0, "pilot"))
    t = at(z, given.start)
    x = written.from_state(z, t)
    return bool(written.sde.diffusion(x, t).shape[-1]) and reads_state(written.sde.diffusion, x, t)


def unconfirmed(forward: Correction) -> Correction:
    """Forward paths that did not reach their target, with why no others stand in for them."""
    return replace(forward, trouble=f"{_UNCONFIRMED}: {forward.trouble}")


def reconciled(back: Correction, forward: Correction, wanted: float, binding: bool) -> Correction:
    """Of reversed paths, and forward ones that fell short. If `binding`, those give the upper end.

    A sampler that overlooks a route errs downward only.
    """
    own, other = back.estimate, forward.estimate
    if own is None or (other and own.upper == math.inf > other.upper and other.lower > own.lower):
        return forward if other else back
    if other and other.lower > own.upper:
        return replace(forward, trouble=f"{_ANOTHER_ROUTE}, and {forward.trouble}")
    if not binding or own.upper == math.inf:
        return back
    # With an infinite end, the note would blame the reversed paths' weights.
    found = replace(own, upper=max(own.upper, min(other.upper, 1.0) if other else 1.0))
    if back.reached and found.relative_error <= wanted:
        return replace(back, estimate=found)
    return Correction(found, False, unconfirmed(forward).trouble)
