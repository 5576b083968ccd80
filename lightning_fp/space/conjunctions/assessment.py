"""`collision_probability`."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_fp.arrays import VectorArray
from lightning_fp.errors import (
    BoundWarning,
    CovarianceWarning,
    InputError,
    LightningFPError,
    ModelWarning,
)
from lightning_fp.inputs.arguments import count, fraction, positive
from lightning_fp.inputs.durations import Span, seconds_in
from lightning_fp.plain import PlainDict
from lightning_fp.space.conjunctions import from_message, position_only
from lightning_fp.space.conjunctions.avoidance import ASSUMED, after_burns
from lightning_fp.space.conjunctions.collision import Collision, Workings
from lightning_fp.space.conjunctions.covariance_scaling import worst_case
from lightning_fp.space.conjunctions.disagreement import disagreement
from lightning_fp.space.conjunctions.encounter_plane import Plane
from lightning_fp.space.conjunctions.encounters import closest_approaches
from lightning_fp.space.conjunctions.from_ephemerides import followed
from lightning_fp.space.conjunctions.from_epochs import Origin, Source, TwoSatellites
from lightning_fp.space.conjunctions.integral import NEGLIGIBLE, Integral, integrate
from lightning_fp.space.conjunctions.largest_probability import largest_probability
from lightning_fp.space.conjunctions.pair import Pair
from lightning_fp.space.messages.burns import Burn, as_burns
from lightning_fp.space.messages.conjunction import Conjunction, is_ephemeris, read_conjunction
from lightning_fp.space.messages.frames import local_axes
from lightning_fp.space.messages.hard_body import stated_radii
from lightning_fp.space.messages.request import MAX_HORIZON
from lightning_fp.space.messages.trajectory import TooSparse, Trajectory, read_trajectories
from lightning_fp.space.messages.unused import doubts, left_out

# In m. Positions are solved to 1e-5 m, and a hard body is small beside an orbit.
_RADII = 1e-2, 1e5
# The 2D formula applies if it is within this factor of the interval.
_AGREEMENT = 1.1


@dataclass(frozen=True)
class Question:
    """What is asked of every pair, checked."""

    radius: float | None
    window: float | None
    relative_error: float
    threshold: float
    max_time: float
    seed: int

    @classmethod
    def of(
        cls,
        radius: float | None,
        window: Span | None,
        relative_error: object,
        threshold: object,
        max_time: Span,
        seed: object,
    ) -> "Question":
        if (
            half := None if window is None else seconds_in(window, "window")
        ) and half > MAX_HORIZON / 2:
            raise InputError(f"window must be at most {MAX_HORIZON / 2 / 86400:g} days")
        return cls(
            None if radius is None else _checked_radius(positive(radius, "radius")),
            half,
            fraction(relative_error, "relative_error"),
            fraction(threshold, "threshold"),
            seconds_in(max_time, "max_time"),
            count(seed, "seed", 0),
        )

    def integral(self, pair: Pair) -> Integral:
        return integrate(pair, self.relative_error, self.max_time, self.seed)


def _checked_radius(radius: float) -> float:
    if not _RADII[0] <= radius <= _RADII[1]:
        raise InputError(
            f"the radius must lie between {_RADII[0]:g} and {_RADII[1]:g} m, not {radius:g}"
        )
    return radius


def collision_probability(
    first: Source,
    second: Source | None = None,
    *,
    radius: float | None = None,
    window: Span | None = None,
    relative_error: float = 0.01,
    threshold: float = 1e-4,
    repair_covariance: bool = False,
    shared_atmosphere: bool = False,
    duration: Span | None = None,
    tca: Span | None = None,
    forces: str | Sequence[str] | None = None,
    noise: float | Sequence[float] | None = None,
    max_time: Span = 60.0,
    seed: int = 0,
    burns: Burn | str | Sequence[Burn | str] | None = None,
    burn_error: float | Sequence[float] | None = None,
    ballistic_coefficient: float | Sequence[float] | None = None,
    radiation_coefficient: float | Sequence[float] | None = None,
    degree: int | None = None,
    space_weather: str | Path | None = None,
    density_error: float | None = None,
    select: int | None = None,
    fly: bool = False,
) -> Collision:
    """The probability that two objects collide: `.estimate`, `.lower`, `.upper` and `.verdict`.

    >>> lfp.collision_probability("examples/conjunction.cdm", relative_error=0.1).method
    '3D'

    Args:
        first: A CDM. Or one of two objects: an OPM, an OEM, a satellite's solution or its run
            folder, or an `OrbitProblem`.
        second: The other object.
        radius: The combined hard-body radius in m, if not the CDM's.
        window: The time on either side of closest approach. By default the one encounter about a
            CDM's time, or all the time that two objects have in common.
        relative_error: Of the interval, at 99.9 % confidence.
        threshold: What the verdict is against.
        repair_covariance: Accepts a covariance that is indefinite by more than rounding.
        shared_atmosphere: Counts the correlation that a CDM's COMMENT DCP lines give.
        duration: How long after the later of two epochs to look. For two OPMs, 7 days by default.
        tca: The window's middle for two objects: a UTC date, or the time after the later epoch.
            By default their closest approach.
        forces: For OPMs and OEMs, as for `propagate`.
        noise: For OPMs and OEMs, as for `propagate`.
        max_time: After which sampling stops, and the result says so.
        seed: Of the sampling.
        burns: Of the first object. Times count from a CDM's closest approach, or from its epoch.
        burn_error: As for `propagate`.
        ballistic_coefficient: For OPMs and OEMs, one for both or one each.
        radiation_coefficient: The same.
        degree: For OPMs and OEMs, as for `propagate`.
        space_weather: The same.
        density_error: The same. The two objects' errors are independent.
        select: Which CDM, counted from 1, if the file holds several.
        fly: Flies two ephemerides from their first covariances, in place of following them. Giving
            forces, noise or burns does so too.
    """
    question = Question.of(radius, window, relative_error, threshold, max_time, seed)
    for_two: PlainDict = {"forces": forces, "noise": noise, "duration": duration, "tca": tca}
    for_two |= {"degree": degree, "space_weather": space_weather, "density_error": density_error}
    for_two |= {
        "ballistic_coefficient": ballistic_coefficient,
        "radiation_coefficient": radiation_coefficient,
    }
    if second is not None:
        for_two |= {"burns": burns, "burn_error": burn_error}
    for_two = {name: value for name, value in for_two.items() if value is not None}
    if second is None:
        if not isinstance(first, str | Path):
            raise InputError("give a CDM's file, or two objects")
        if for_two := for_two | ({"fly": fly} if fly else {}):
            raise InputError(
                f"{next(iter(for_two))} is for two objects from their epochs, not for a CDM"
            )
        planned = checked_burns(burns, burn_error)
        result = of_file(first, question, repair_covariance, shared_atmosphere, planned, select)
    else:
        if select is not None:
            raise InputError("select is for a file of CDMs, not for two objects")
        if shared_atmosphere:
            raise InputError("the shared atmosphere needs a CDM with COMMENT DCP lines")
        if question.radius is None:
            raise InputError("two objects need their combined radius in m: give --radius (radius=)")
        span = for_two.pop("duration", None), for_two.pop("tca", None)
        pair, why = _ephemerides(first, second, fly or bool(for_two))
        if pair:
            length = None if span[0] is None else seconds_in(span[0], "duration")
            assess = partial(of_message, question=question, shared=False)
            one = bool(question.window)
            result = followed(
                pair, assess, question.radius, repair_covariance, length, span[1], one
            )
        else:
            origins = [Origin.of(source, repair_covariance) for source in (first, second)]
            satellites = TwoSatellites(origins, question.radius, question.window, *span, for_two)
            result = _of_two(satellites, question)
            result.notes.extend(why)
    if result.disagreement:
        warnings.warn(result.disagreement, ModelWarning, 2)
    if not result.reached:
        warnings.warn(result.notes[bool(result.disagreement)], BoundWarning, 2)
    return result


def _ephemerides(first: Source, second: Source, fly: bool) -> tuple[list[Trajectory], list[str]]:
    """Both, if they are to be followed. Or else a note on why an ephemeris among them is flown."""
    paths = [
        Path(one) for one in (first, second) if isinstance(one, str | Path) and is_ephemeris(one)
    ]
    why = "--fly, a force, noise or a burn was given" if fly else "the other object has none"
    if len(paths) == 2 and not fly:
        try:
            found = [read_trajectories(path) for path in paths]
        except TooSparse as error:
            why = str(error)
        else:
            for own in (own for own in found if len(own) > 1):
                own[0].notes.append(
                    f"Its file holds {len(own)} objects, and only the first is used."
                )
            return [own[0] for own in found], []
    return [], [
        f"An ephemeris was flown from its first covariance, and not followed, since {why}."
    ] * bool(paths)


def checked_burns(burns: object, errors: ArrayLike | None) -> list[Burn]:
    if errors is not None and not burns:
        raise InputError("--burn-error is given, and there is no burn")
    return as_burns(burns, errors)


def of_file(
    path: str | Path,
    question: Question,
    repair: bool,
    shared_atmosphere: bool,
    burns: Sequence[Burn] = (),
    select: int | None = None,
) -> Collision:
    conjunction = read_conjunction(path, repair, select)
    for note in conjunction.notes:
        warnings.warn(note, CovarianceWarning, 3)
    try:
        return of_message(conjunction, question, shared_atmosphere, burns)
    except LightningFPError as error:
        raise type(error)(f"{path}: {error}") from None


def radius_of(conjunction: Conjunction, question: Question) -> tuple[float, str]:
    if question.radius:
        return question.radius, "the argument"
    try:
        radius = conjunction.radius()
    except InputError as error:
        raise InputError(
            f"{error}. Give the combined radius in m with --radius (radius=)"
        ) from None
    return _checked_radius(radius.metres), radius.source


def of_message(
    conjunction: Conjunction, question: Question, shared: bool, burns: Sequence[Burn] = ()
) -> Collision:
    """The probability, set beside all else that the message says."""
    result, header = _assessed(conjunction, question, shared, burns), conjunction.header
    radii = stated_radii(header, conjunction.segments)
    others = [
        f"{one.metres:.4g} m from {one.source}" for one in radii if one.metres > result.radius
    ]
    plane = result.workings.plane if result.workings else None
    # The message's own value is from before any burn.
    differs = None if burns else disagreement(result, plane, radii)
    return replace(
        result,
        disagreement=differs,
        unused=[f"a larger radius, {one}" for one in others] + left_out(conjunction.segments),
        notes=[*filter(None, [differs]), *result.notes, *doubts(header, conjunction.objects)],
    )


def _assessed(
    conjunction: Conjunction, question: Question, shared: bool, burns: Sequence[Burn]
) -> Collision:
    (radius, source), earliest, about_burns = radius_of(conjunction, question), -math.inf, []
    if burns:
        conjunction, earliest = after_burns(conjunction, list(burns))
        about_burns = [f"This is after {' and '.join(map(repr, burns))}. {ASSUMED}."]
    first, second = conjunction.objects
    state, covariance = second.state - first.state, (first.covariance + second.covariance)[:3, :3]
    if shared:
        if (shifts := conjunction.atmosphere()) is None:
            raise InputError("the shared atmosphere needs three COMMENT DCP lines for each object")
        covariance = covariance - (cross := np.outer(shifts[0][:3], shifts[1][:3])) - cross.T
    facts: PlainDict = {
        **_geometry(state, plane := Plane.of(state, covariance), radius),
        "threshold": question.threshold,
        "names": (first.name, second.name),
        "identifiers": conjunction.identifiers,
        "tca": first.epoch,
        "created": conjunction.created,
        "radius_source": source,
        "message_probability": conjunction.probability,
        "shared_atmosphere": shared,
        "notes": about_burns + conjunction.notes,
    }
    facts["miss_rtn"] = tuple((local_axes("RTN", first.state).T @ state)[:3].tolist())
    if not (first.covariance.any() and second.covariance.any()):
        return _largest(conjunction, facts)
    if conjunction.position_only:
        return _in_plane(conjunction, plane, question, facts)
    pair, notes = from_message.pair_of(conjunction, radius, question.window, earliest)
    facts |= {"model": from_message.MODEL, "notes": facts["notes"] + notes}
    if shared and shifts:
        pair = from_message.with_atmosphere(pair, shifts)
    result = _collision(Workings(plane, pair, question.integral(pair)), question, facts)
    if shared:
        return replace(result, atmosphere_probability=result.estimate)
    try:
        if shifts := conjunction.atmosphere():
            other = question.integral(from_message.with_atmosphere(pair, shifts))
            if not other.reached:
                raise LightningFPError(other.troubles[0])
            return replace(result, atmosphere_probability=other.estimate)
    except LightningFPError as error:
        result.notes.append(f"The shared atmosphere's effect is not known: {error}.")
    return result


def _geometry(state: VectorArray, plane: Plane | None, radius: float) -> PlainDict:
    return {
        "miss_distance": float(np.linalg.norm(state[:3])),
        "relative_speed": float(np.linalg.norm(state[3:])),
        "radius": radius,
        "probability_2d": plane and plane.probability(radius),
    }


def _agrees(flat: float, integral: Integral) -> bool:
    return (
        integral.lower / _AGREEMENT <= flat <= integral.upper * _AGREEMENT
        or max(flat, integral.upper) < NEGLIGIBLE
    )


def _largest(conjunction: Conjunction, facts: PlainDict) -> Collision:
    upper, assumed = largest_probability(conjunction, facts["radius"])
    lacking = [str(i) for i, one in enumerate(conjunction.objects, 1) if not one.covariance.any()]
    note = f"There is no covariance for object {' or '.join(lacking)}. {assumed}"
    facts = facts | {"probability_2d": None, "notes": [note, *facts["notes"]]}
    return Collision(
        upper,
        lower=0.0,
        upper=upper,
        reached=False,
        method="maximum",
        window=(0.0, 0.0),
        model="straight lines, and any Gaussian in position",
        applies_2d=None,
        max_probability=upper,
        max_scale=None,
        **facts,
    )


def _in_plane(
    conjunction: Conjunction, plane: Plane | None, question: Question, facts: PlainDict
) -> Collision:
    lacking = " and ".join(map(str, conjunction.position_only))
    why = f"the covariance of object {lacking} is of position only"
    if plane is None:
        raise InputError(f"{why}, and the 2D formula needs a relative velocity")
    radius, value = facts["radius"], facts["probability_2d"]
    lower, upper, applies = value, max(value, 1e-300), None
    note = (
        f"This is the 2D value, since {why}. It assumes straight paths, a Gaussian in position "
        "and no doubt about the velocities. "
    )
    if position_only.is_slow(conjunction, radius):
        lower, upper, applies = 0.0, 1.0, False
        note += "It bounds nothing here: the encounter is too slow for that."
    elif position_only.is_straight(conjunction, plane):
        note += "The encounter is fast and the density short, so the interval takes it as exact."
    elif bent := position_only.if_bent(
        conjunction, radius, facts["shared_atmosphere"], question.integral
    ):
        lower = min(lower, *(one.lower for one in bent))
        upper = max(upper, *(one.upper for one in bent))
        applies = all(_agrees(value, one) for one in bent)
        note += (
            "The density is long, so the interval also spans models in which the errors follow "
            f"the curve of the orbit, exactly or up to {100 * position_only.DEPARTURE:g} % off."
        )
    else:
        lower, upper, applies = 0.0, 1.0, False
        note += "It bounds nothing here: the density is too long to be straight."
    if lower <= question.threshold <= upper < 1:
        note += " They lie on both sides of the threshold: ask for the velocity's covariance."
    half = position_only.half_duration(conjunction, radius)
    scale = plane.worst_scale(radius)
    return Collision(
        value,
        lower=lower,
        upper=upper,
        reached=upper - lower < 1,
        method="2D",
        window=(-half, half),
        model="straight lines, and a Gaussian in position",
        applies_2d=applies,
        max_probability=plane.probability(radius, scale) if scale else 1.0,
        max_scale=scale,
        workings=Workings(plane),
        **{**facts, "notes": [note, *facts["notes"]]},
    )


def _of_two(satellites: TwoSatellites, question: Question) -> Collision:
    # The expansion of real forces takes a part of the interval.
    room = question.relative_error * (0.7 if satellites.gap else 1.0)
    integral = replace(question, relative_error=room).integral(pair := satellites.pair())
    if gap := satellites.gap:
        integral = _with_gap(integral, gap.factor(integral.estimate), question.relative_error)
    times, distances = closest_approaches(satellites.nominal)
    near = (times - integral.peak.t).abs() < pair.period / 4
    t = times[distances.where(near | ~near.any(), torch.inf).argmin()][None]
    state = satellites.nominal.nominal(t)[0].numpy()
    slopes = pair.linearised(t.new_zeros(1, 12), t)[1][0, :3].numpy()
    labels = [one.labels for one in satellites.origins]
    facts = {
        **_geometry(state, plane := Plane.of(state, slopes @ slopes.T), pair.radius),
        "threshold": question.threshold,
        "names": tuple(one.get("name", "UNKNOWN") for one in labels),
        "identifiers": tuple(one.get("identifier", "UNKNOWN") for one in labels),
        "tca": satellites.label(float(t)),
        "created": None,
        "radius_source": "the argument",
        "message_probability": None,
        "model": satellites.model,
        "notes": satellites.notes(pair, float(t)),
    }
    return _collision(Workings(plane, pair, integral, float(t)), question, facts)


def _with_gap(integral: Integral, factor: float, wanted: float) -> Integral:
    value = integral.estimate
    lower = integral.lower / factor
    upper = min(integral.upper * factor, 1)
    reached = max(upper - value, value - lower) <= wanted * value or upper < NEGLIGIBLE
    trouble = f"the expansion of the real forces widens the interval by a factor of {factor:.4g}"
    troubles = integral.troubles + [trouble] * (not reached)
    return replace(integral, lower=lower, upper=upper, reached=reached, troubles=troubles)


def _collision(workings: Workings, question: Question, facts: PlainDict) -> Collision:
    pair, integral, origin = workings.pair, workings.integral, workings.origin
    assert pair is not None and integral is not None
    troubles = "; ".join(integral.troubles)
    missed = f"The relative error of {question.relative_error:g} was NOT reached: {troubles}."
    notes = [missed if not integral.reached else f"{troubles[:1].upper()}{troubles[1:]}."] * bool(
        troubles
    )
    if sides := [
        side for side, alive in zip(("start", "end"), integral.open_ends, strict=True) if alive
    ]:
        notes.append(
            f"The rate has not died out at the window's {' and '.join(sides)}: a wider "
            "window would give more."
        )
    flat = facts["probability_2d"]
    applies = flat is not None and _agrees(flat, integral)
    if not applies:
        notes.append(
            f"The 2D formula does not apply: {_why_not_flat(pair, integral, origin, flat)}."
        )
    worst = worst_case(pair, integral.peak, question.max_time / 4)
    if worst is None:
        notes.append("The largest probability over scalings of the covariance was not found.")
    elif worst[0] < integral.estimate:
        worst = integral.estimate, 1.0
    return Collision(
        integral.estimate,
        integral.lower,
        integral.upper,
        integral.reached,
        method="3D",
        window=(pair.window[0] - origin, pair.window[1] - origin),
        applies_2d=applies if integral.reached or not applies else None,
        max_probability=worst and worst[0],
        max_scale=worst and worst[1],
        at_start=integral.at_start,
        rate_died_out=not sides,
        encounters=[
            {
                "start": float(edges[0]) - origin,
                "end": float(edges[-1]) - origin,
                "probability": float(masses.sum()),
            }
            for edges, masses in integral.histograms
        ],
        workings=workings,
        **{**facts, "notes": notes + facts["notes"]},
    )


def _why_not_flat(pair: Pair, integral: Integral, origin: float, flat: float | None) -> str:
    if flat is None:
        return "the objects have no relative velocity"
    heavy = [
        edges for edges, masses in integral.histograms if masses.sum() > 0.02 * integral.estimate
    ]
    slow = position_only.SLOW_ANGLE * pair.period / (2 * np.pi)
    if len(heavy) > 1:
        return "it counts one encounter, and the objects meet several times"
    if integral.at_start > 0.02 * integral.estimate or any(
        np.ptp(edges) > 4 * slow for edges in heavy
    ):
        return "it takes the paths as straight, and this encounter is slow"
    if any(abs(edges.mean() - origin) > 4 * slow for edges in heavy):
        return "it looks only at closest approach, and these slow objects meet at another time"
    if any(integral.open_ends):
        return "it counts the whole encounter, and the window only a part"
    return "it takes the density as a straight Gaussian, and here that bends with the orbit"
