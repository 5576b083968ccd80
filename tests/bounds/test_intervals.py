import dataclasses
import itertools
import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from systems import doubles, pilot_of, random_mixture

import lightning_fp as lfp
from lightning_fp.bounds.linear_program import linear_program
from lightning_fp.checks.reference_choice import choose_reference
from lightning_fp.models.local_mass import local_mass
from lightning_fp.models.mass import convex_mass, sampled_mass
from lightning_fp.models.mixture_snapshot import MixtureSnapshot
from lightning_fp.problems.projection import Projection

END = 17232.9


def shapes(random, n):
    centre, normals = random.normal(size=n) / 2, random.normal(size=(n + 3, n))
    return [
        lfp.Box(centre - random.uniform(0.5, 2, n), centre + random.uniform(0.5, 2, n)),
        lfp.Ball(centre, random.uniform(1, 2.5)),
        lfp.Ellipsoid(centre, 4 * random_mixture(random, n).covariances[0]),
        lfp.Polytope(normals, normals @ centre + random.uniform(0.5, 3, n + 3)),
        lfp.Polytope(normals[:1], [0.3]),
    ]


def cube(n):
    return lfp.Box([-5] * n, [5] * n)


def unit_points(random, n):
    corners = np.array(list(itertools.product([0, 1], repeat=n)))[:64]
    return doubles(np.r_[random.uniform(size=(200, n)), corners])[:, None]


@pytest.mark.parametrize("n", [1, 2, 4, 6, 9])
@pytest.mark.parametrize("thinnest", [0.3, 1e-5])
def test_cell_bounds_enclose_the_mixture(n, thinnest):
    random = np.random.default_rng(n)
    mixture = random_mixture(random, n, thinnest=thinnest)
    middle, sizes = mixture.sample(200, seed=0), 10 ** random.uniform(-6, 0.5, (200, 1))
    lower, upper = (
        doubles(middle + sign * sizes * random.uniform(size=(200, n))) for sign in (-1, 1)
    )
    least, most = MixtureSnapshot(mixture).range_in(lower, upper)
    values = mixture.log_prob(
        torch.cat([lower.lerp(upper, unit_points(random, n)), doubles(middle)[None]])
    ).exp()
    assert (least <= values.amin(0)).all()
    assert (most >= values.amax(0)).all()


def test_cell_bounds_are_exact_for_one_gaussian():
    gaussian, lower, upper = lfp.Gaussian([0, 0], [[1, 0.8], [0.8, 1]]), [1.0, -3.0], [2.0, 3.0]
    least, most = MixtureSnapshot(gaussian).range_in(doubles([lower]), doubles([upper]))
    np.testing.assert_allclose([least[0], most[0]], gaussian.pdf([[2, -3], [1, 0.8]]), rtol=1e-8)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_cells_are_classified_soundly(n):
    random = np.random.default_rng(n)
    lower = doubles(random.uniform(-2, 2, (300, n)) * (3 if n == 1 else 1))
    upper = lower + doubles(random.uniform(0, 0.5, (300, n)))
    for event in shapes(random, n):
        inside, touching = event.classify(lower, upper)
        hits = event.contains(lower.lerp(upper, unit_points(random, n)))
        assert hits.all(0)[inside].all()
        assert touching[hits.any(0)].all()
        assert 0 < inside.sum() <= touching.sum() < 300


@pytest.mark.parametrize("bound", [1e-4, 0.02, 1.0])
@pytest.mark.parametrize("n", [1, 2])
def test_the_closed_form_solves_the_linear_program(n, bound):
    random = np.random.default_rng(n)
    mixture = random_mixture(random, n)
    for event in shapes(random, n)[:3]:
        program = linear_program(MixtureSnapshot(mixture), bound, cube(n), event, cells=150)
        volumes = (program.cell_upper - program.cell_lower).prod(1)
        limits = np.c_[program.density_floor, program.density_ceiling]
        for sign, cells, value, density in (
            (1, program.inside, program.lower, program.minimiser),
            (-1, program.touching, program.upper, program.maximiser),
        ):
            best = optimize.linprog(sign * volumes * cells, volumes[None], [1], bounds=limits)
            assert value == pytest.approx(sign * best.fun, abs=1e-8)
            assert density[cells] @ volumes[cells] == pytest.approx(value)
            assert density @ volumes <= 1 + 1e-12
        assert volumes.sum() == pytest.approx(10**n)


@pytest.mark.parametrize("partition", ["guided", "uniform"])
@pytest.mark.parametrize(("n", "thinnest"), [(1, 0.3), (2, 0.3), (2, 1e-3), (3, 0.3)])
def test_refinement_never_widens_and_holds_the_mass(n, thinnest, partition):
    random = np.random.default_rng(n)
    mixture = random_mixture(random, n, thinnest=thinnest)
    for event in shapes(random, n):
        mass = convex_mass(mixture, event, 0)
        programs = [
            linear_program(
                MixtureSnapshot(mixture), 1e-4, cube(n), event, cells, partition=partition
            )
            for cells in (1, 3, 20, 21, 150, 900)
        ]
        assert (np.diff([[one.lower, -one.upper] for one in programs], axis=0) >= -1e-12).all()
        assert programs[-1].lower <= mass.upper and mass.lower <= programs[-1].upper


def test_guidance_and_tolerance_save_cells():
    mixture, box = random_mixture(np.random.default_rng(0), 2), lfp.Box([-0.7, -0.4], [0.3, 0.9])
    guided, uniform = (
        linear_program(MixtureSnapshot(mixture), 0, cube(2), box, 1024, partition=p)
        for p in ("guided", "uniform")
    )
    assert 3 * (guided.upper - guided.lower) < uniform.upper - uniform.lower
    enough = linear_program(MixtureSnapshot(mixture), 0, cube(2), box, 10**6, tolerance=0.02)
    assert enough.upper - enough.lower <= 0.02
    assert len(enough.inside) < 10_000


@pytest.mark.parametrize("n", [1, 2, 4, 6])
def test_masses_agree_with_counting(n):
    random = np.random.default_rng(n)
    mixture = random_mixture(random, n, thinnest=0.02)
    for event in shapes(random, n):
        mass, counted = convex_mass(mixture, event, 0), sampled_mass(mixture, event, 300_000, 1)
        assert counted.lower <= mass.estimate <= counted.upper
        assert mass.upper - mass.lower < 0.004


def test_masses_hold_closed_forms_down_to_the_far_tail():
    unit = lfp.Gaussian([0] * 3, [1] * 3)
    correlated = lfp.Gaussian([0, 0], [[1, 0.999], [0.999, 1]])
    for density, event, exact in [
        (unit, lfp.Ball([1, 0, 0], 1.5), stats.ncx2.cdf(1.5**2, 3, 1)),
        (unit, lfp.Ball([0, 2, 0], 1e-3), stats.ncx2.cdf(1e-6, 3, 4)),
        (unit, lfp.Box([9, None, 8], [None] * 3), stats.norm.sf(9) * stats.norm.sf(8)),
        (unit, lfp.Polytope([[1, 1, 1]], [1]), stats.norm.cdf(3**-0.5)),
        (correlated, lfp.Box([0, 0], [math.inf] * 2), 1 / 4 + math.asin(0.999) / (2 * math.pi)),
    ]:
        mass = convex_mass(density, event, 0)
        assert mass.lower <= exact <= mass.upper < mass.lower * 1.001


@pytest.mark.parametrize(("size", "origin"), [(1.0, 0.0), (1e-4, 20.0), (30.0, 4e7)])
def test_volumes_at_any_scale(size, origin):
    simplex = lfp.Polytope([[-1, 0], [0, -1], [1, 1]], [-origin, -origin, 2 * origin + size])
    assert size**2 / 2 <= simplex.volume < 1.001 * size**2 / 2
    assert lfp.Ball([origin] * 3, size).volume == pytest.approx(4 / 3 * math.pi * size**3)


def test_intervals_hold_the_grid_solution(cubic, generator):
    reference, random = choose_reference(pilot_of("cubic_1d"))[0], np.random.default_rng(0)
    for _ in range(40):
        t, low = random.uniform(0, 5), random.uniform(-4, 4)
        x = torch.linspace(low, low + 10 ** random.uniform(-3, 0.8), 2001, dtype=torch.float64)
        exact = np.trapezoid(
            reference.pdf(doubles([t]), x[None, :, None], generator)[0][0].numpy(), x.numpy()
        )
        box = lfp.Box(x[0], x[-1])
        result, opposite = (
            cubic.probability(box, t, cells=200, simulate=False),
            cubic.probability(~box, t, cells=200, simulate=False),
        )
        assert all(a <= exact <= b for a, b in result.intervals.values())
        assert opposite.lower <= 1 - exact <= opposite.upper
        assert result.upper - result.lower <= 0.02


def test_intervals_hold_monte_carlo_on_the_orbit(orbit, generator):
    pilot = pilot_of("j2_diffusion")
    *_, z = pilot.paths(400_000, pilot.stepping.grid(), generator)
    x = orbit.chart.inverse(z, z.new_full((len(z),), END))
    ring = lfp.Predicate(lambda y: np.hypot(*y.T) > 4.25e7, [0, 1])
    for event, cartesian in [
        (lfp.Box([20, -1, -5, -5], [22, 1, 5, 5]), False),
        (lfp.Box([21, None], [None, 0.3], [0, 1]), False),
        (~lfp.Ball([21, 0], 0.6, [0, 1]), False),
        (lfp.Ball(x[:, :2].mean(0), 9e5, [0, 1]), True),
        (ring, True),
    ]:
        result = orbit.probability(event, END, cartesian=cartesian, simulate=False)
        hits = event.contains((x if cartesian else z)[:, event.coordinates_in(4)])
        assert result.lower <= hits.double().mean() <= result.upper
        assert result.upper - result.lower < (0.015 if cartesian else 0.01)


def test_small_events_near_the_bulk_are_sharp(orbit):
    mean = orbit.mixture(END).mean
    position = orbit.cartesian.sample(5000, END, seed=0)[:, :2].mean(0)
    for result, bound in [
        (orbit.probability(lfp.Ball(mean, 0.01), END, simulate=False), "error band"),
        (orbit.probability(lfp.Ball(mean[:2], 1e-4, [0, 1]), END, simulate=False), "marginal band"),
        (
            orbit.cartesian.probability(lfp.Ball(position, 20.0), END, simulate=False),
            "marginal band",
        ),
    ]:
        assert 0 < result.upper - result.lower < 0.03 * result.estimate < 1e-6
        assert result.lower_bound_by == result.upper_bound_by == bound
        assert result.informative and "audit" in result.assumptions[0]


def test_a_small_cartesian_ball_has_the_marginal_density_times_its_area(orbit):
    z = doubles(orbit.mixture(9000).mean + 0.1)
    position = orbit.chart.inverse(z, doubles(9000))[:2]
    stretch = 2e6 * 0.0387 * 2e6 * float(z[0])
    expected = orbit.marginal([0, 1], 9000).pdf(z[:2])[0] / stretch * math.pi * 15**2
    result = orbit.cartesian.probability(lfp.Ball(position, 15), 9000, simulate=False)
    assert result.estimate == pytest.approx(expected, abs=result.numerical_error)


def test_a_cartesian_ball_agrees_with_counting_in_orbital_elements():
    flow = lfp.GaussianApproximation(pilot_of("kepler_equinoctial").problem)
    ball = lfp.Ball(flow.cartesian.sample(2000, 9000, seed=0)[:, :3].mean(0), 2e5, [0, 1, 2])
    mass = local_mass(flow.mixture(9000), Projection([0, 1, 2], flow.chart), 9000.0, ball, 0)
    counted = sampled_mass(flow.cartesian.at(9000), ball, 2_000_000, 0)
    assert counted.lower < mass.estimate < counted.upper < 1.2 * counted.lower


def test_b_says_nothing_outside_its_domain(cubic):
    within, beyond = (
        cubic.probability(lfp.Box(a, a + 1e-3), 5, simulate=False) for a in (5.5, 6.5)
    )
    assert within.upper == pytest.approx(1e-3 * cubic.error_bound(5), rel=0.05)
    assert beyond.upper == pytest.approx(cubic.tv_bound(5))
    assert not within.informative and not beyond.informative


def test_a_bound_that_failed_its_audit_is_not_used(cubic):
    def doubting(**changes):
        audit = dataclasses.replace(cubic.findings.audit, **changes)
        return lfp.Solution(
            cubic.density, cubic.metadata, dataclasses.replace(cubic.findings, audit=audit)
        )

    failed, box = doubting(held=[True, False]), lfp.Box(0, 0.01)
    with pytest.warns(lfp.BoundWarning):
        failed.error_bound(1)
    result = failed.probability(box, 5, simulate=False)
    assert set(result.intervals) == {"trivial", "total variation"}
    assert "B(t) did not pass" in result.notes[0]
    with pytest.warns(lfp.BoundWarning, match="NOT SOLVED"):
        nothing = doubting(held=[False], tv_bound_held=False).probability(box, 5, simulate=False)
    assert (nothing.lower, nothing.upper) == (0, 1)


@pytest.mark.parametrize(
    ("event", "options", "cause"),
    [
        (lfp.Box([0, 0], [1, 1]), {}, "the event has 2 coordinates and the state has 4"),
        (lfp.Box([0], [1], [4]), {}, "between 0 and 3"),
        (lfp.Box([0], [1], [0]), {"cells": 10**9}, "cells must be at most"),
        (lfp.Box([0], [1], [0]), {"partition": "fine"}, "partition"),
        (lfp.Predicate(lambda x: x[:, 0]), {}, "booleans"),
        ([0, 1], {}, "expected an event"),
    ],
)
def test_bad_queries_name_their_cause(orbit, event, options, cause):
    with pytest.raises(lfp.InputError, match=cause):
        orbit.probability(event, 100, **options)
