"""A conjunction as it would be after burns of its first object."""

from dataclasses import replace

import numpy as np
import torch

from lightning_fp.errors import InputError
from lightning_fp.problems.chart import jacobian
from lightning_fp.space.conjunctions.bodies import KeplerBody
from lightning_fp.space.conjunctions.encounters import closest_approaches
from lightning_fp.space.conjunctions.pair import Pair
from lightning_fp.space.forces.basic import J2, TwoBody
from lightning_fp.space.messages.burns import Burn
from lightning_fp.space.messages.conjunction import Conjunction
from lightning_fp.space.messages.message import Message
from lightning_fp.space.messages.request import MAX_HORIZON
from lightning_fp.space.satellites.expansion_fit import piece_length
from lightning_fp.space.satellites.force_model import ForceModel
from lightning_fp.tensors import Scalar

ASSUMED = (
    "The burn moves the first object's orbit, under J2, and adds its own error. Both covariances "
    "are otherwise taken to stay as they are in the elements: no new tracking, and no growth from "
    "the time that passes"
)


def _shifted(body: KeplerBody, message: Message, burns: list[Burn]) -> None:
    model, start = ForceModel([TwoBody(), J2()], burns), min(burn.span[0] for burn in burns)
    coasting, length = ForceModel(model.forces), piece_length(model, message.state)
    before = coasting.fly(message.state[None], coasting.edges(0.0, start, length)).states[-1]
    steps = np.eye(model.parameters)
    theta = np.vstack([np.zeros((1, model.parameters)), steps, -steps])
    x = model.fly(before.repeat(len(theta), 0), model.edges(start, 0.0, length), theta).states[-1]
    x = body.elements.forward_near(torch.from_numpy(x), torch.zeros(len(x)).double(), body.mean)
    if not x.isfinite().all():
        raise InputError("after that burn the first object escapes from the Earth")
    ahead, behind = x[1:].tensor_split(2)
    body.mean = x[0]
    body.root = torch.linalg.qr(torch.cat([body.root.T, (ahead - behind) / 2]), mode="r").R.T


def _at(body: KeplerBody, message: Message, t: Scalar, epoch: str) -> Message:
    z = t.new_zeros(6)
    root = jacobian(lambda z: body.states(z, t), z).numpy()
    return replace(message, epoch=epoch, state=body.states(z, t).numpy(), covariance=root @ root.T)


def after_burns(conjunction: Conjunction, burns: list[Burn]) -> tuple[Conjunction, float]:
    """At the new closest approach, and the time from that at which the last burn ends."""
    first = conjunction.objects[0]
    burns = [burn.from_epoch(first.start) for burn in burns]
    if conjunction.position_only:
        raise InputError("a burn needs covariances of position and velocity")
    for burn in burns:
        if not -MAX_HORIZON <= burn.span[0] < burn.span[1] < 0:
            raise InputError(
                f"{burn!r} must end before closest approach, and within {MAX_HORIZON / 86400:g} "
                "days of it: give a time such as -3h"
            )
    ours, theirs = (KeplerBody(one.state, one.covariance) for one in conjunction.objects)
    _shifted(ours, first, burns)
    end, quarter = max(burn.span[1] for burn in burns), min(ours.period, theirs.period) / 4
    times, distances = closest_approaches(Pair((ours, theirs), 1.0, (max(-quarter, end), quarter)))
    t = times[distances.argmin()]
    epoch = first.start.texts("UTC", [float(t)])[0]
    moved = _at(ours, first, t, epoch), _at(theirs, conjunction.objects[1], t, epoch)
    return replace(conjunction, objects=moved), end - float(t)
