"""`collision_probability`, for a CDM or for two objects."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from numpy.typing import ArrayLike

from lightning_fp.errors import BoundWarning, InputError, ModelWarning
from lightning_fp.inputs.durations import Span, seconds_in
from lightning_fp.plain import PlainDict
from lightning_fp.space.conjunctions.collision import Collision, Workings
from lightning_fp.space.conjunctions.coverage import hull, unscreened_time
from lightning_fp.space.conjunctions.encounter_plane import Plane
from lightning_fp.space.conjunctions.encounters import closest_approaches
from lightning_fp.space.conjunctions.from_ephemerides import AT_EDGE, followed
from lightning_fp.space.conjunctions.from_epochs import Origin, Source, TwoSatellites
from lightning_fp.space.conjunctions.from_integral import collision_from, geometry_of
from lightning_fp.space.conjunctions.integral import NEGLIGIBLE, Integral
from lightning_fp.space.conjunctions.issues import BY_NAME, are_one_by_name, are_one_object
from lightning_fp.space.conjunctions.path_errors import of_cdm
from lightning_fp.space.conjunctions.question import Question
from lightning_fp.space.messages.burns import Burn, as_burns
from lightning_fp.space.messages.conjunction import is_ephemeris
from lightning_fp.space.messages.trajectory import (
    TooSparse,
    Trajectory,
    extent_of,
    read_trajectories,
)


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
    for_two["ballistic_coefficient"] = ballistic_coefficient
    for_two["radiation_coefficient"] = radiation_coefficient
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
        result = of_cdm(first, question, repair_covariance, shared_atmosphere, planned, select)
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
            result = followed(pair, question, repair_covariance, length, span[1])
            result.unscreened.extend(why)
        else:
            origins = [Origin.of(source, repair_covariance) for source in (first, second)]
            satellites = TwoSatellites(
                origins, question.radius, question.window, *span, for_two, fly
            )
            result = _of_two(satellites, question)
            result.notes.extend(why)
            if span == (None, None):
                result.unscreened.extend(_not_flown(first, second))
    if result.unscreened:
        warnings.warn(" ".join(result.unscreened), ModelWarning, 2)
    if result.disagreement:
        warnings.warn(result.disagreement, ModelWarning, 2)
    if not result.reached:
        causes = (note for note in result.notes if note not in (result.disagreement, AT_EDGE))
        warnings.warn(next(causes), BoundWarning, 2)
    return result


def _ephemerides(first: Source, second: Source, fly: bool) -> tuple[list[Trajectory], list[str]]:
    """Both, if they are to be followed, with what that leaves out. Or else why one is flown."""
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
            if are_one_by_name(found[0][0], found[1][0]):
                raise InputError(
                    f"both ephemerides are taken as issues of {found[0][0].name}, {BY_NAME}. An "
                    "object cannot meet itself. If they are two, give each its own OBJECT_NAME"
                )
            if are_one_object(found[0][0], found[1][0]):
                raise InputError(
                    f"both ephemerides are of {found[0][0].name}, and an object cannot meet "
                    "itself. If they are two objects, give each its own OBJECT_ID"
                )
            return [own[0] for own in found], [
                f"NOT SCREENED: {own[0].path} holds {len(own)} objects or issues, and only the "
                "first is used. `screen` takes them all."
                for own in found
                if len(own) > 1
            ]
    note = f"An ephemeris was flown from its first covariance, and not followed, since {why}."
    return [], [note] if paths else []


def _not_flown(first: Source, second: Source) -> list[str]:
    """Two ephemerides are flown only as far as the shorter one goes."""
    paths = [one for one in (first, second) if isinstance(one, str | Path) and is_ephemeris(one)]
    if len(paths) < 2:
        return []
    extents = {str(path): extent_of(path) for path in paths}
    wanted = hull(extents.values())
    return unscreened_time({name: [extent] for name, extent in extents.items()}, wanted)


def checked_burns(burns: object, errors: ArrayLike | None) -> list[Burn]:
    if errors is not None and not burns:
        raise InputError("--burn-error is given, and there is no burn")
    return as_burns(burns, errors)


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
        **geometry_of(state, plane := Plane.of(state, slopes @ slopes.T), pair.radius),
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
    return collision_from(Workings(plane, pair, integral, float(t)), question, facts)


def _with_gap(integral: Integral, factor: float, wanted: float) -> Integral:
    value = integral.estimate
    lower = integral.lower / factor
    upper = min(integral.upper * factor, 1)
    reached = max(upper - value, value - lower) <= wanted * value or upper < NEGLIGIBLE
    trouble = f"the expansion of the real forces widens the interval by a factor of {factor:.4g}"
    troubles = integral.troubles + [trouble] * (not reached)
    return replace(integral, lower=lower, upper=upper, reached=reached, troubles=troubles)
