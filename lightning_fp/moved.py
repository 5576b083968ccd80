"""The paths and names of earlier releases, which programs, configs and saved files still use."""

from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from operator import attrgetter
from types import ModuleType
from typing import Any

from lightning_fp.plain import PlainDict

_PREFIX = "lightning_fp."
# Their modules have kept their own names, unless they are listed below.
_PACKAGES = {
    "conjunctions": "space.conjunctions",
    "environment": "space.forces",
    "evaluation": "checks",
    "figures": "reporting.plots",
    "messages": "space.messages",
    "orbits": "space.mechanics",
    "reporting.figures": "reporting.plots",
    "satellites": "space.satellites",
}
MODULES = {
    "bounds.confidence": "numerics.confidence",
    "bounds.local_mass": "models.local_mass",
    "bounds.mass": "models.mass",
    "bounds.relaxation": "models.relaxation",
    "bounds.projection": "problems.projection",
    "bounds.steps": "bounds.step_function",
    "cli.colliding": "space.commands.collide",
    "cli.listing": "cli.cases",
    "cli.querying": "cli.query",
    "cli.running": "cli.run",
    "cli.stock": "cli.lightning_cli",
    "cli.values": "space.commands.flags",
    "conjunctions.flown": "space.conjunctions.propagated_bodies",
    "conjunctions.passes": "space.conjunctions.encounter_samples",
    "conjunctions.plane": "space.conjunctions.encounter_plane",
    "conjunctions.scaling": "space.conjunctions.covariance_scaling",
    "conjunctions.screening": "space.conjunctions.many_messages",
    "conjunctions.stays": "space.conjunctions.dwell_time",
    "conjunctions.sweep": "space.conjunctions.avoidance_map",
    "environment.sunlight": "space.forces.radiation_pressure",
    "evaluation.choice": "checks.reference_choice",
    "evaluation.grid": "checks.grid_reference",
    "evaluation.guided": "checks.guided_reference",
    "evaluation.kepler": "space.mechanics.orbit",
    "evaluation.pointwise": "checks.pointwise_reference",
    "evaluation.worst": "checks.worst_error",
    "figures.density": "reporting.plots.marginals",
    "figures.events": "reporting.plots.probabilities",
    "models.curved": "models.snapshot",
    "models.error": "models.error_models",
    "orbits.cartesian": "problems.pushed",
    "orbits.charts": "space.mechanics.coordinates",
    "orbits.drag": "space.forces.drag",
    "orbits.forces": "space.forces.basic",
    "orbits.problem": "space.satellites.orbit_problem",
    "orbits.tube": "space.satellites.nominal_orbit",
    "orbits.vectors": "space.vectors",
    "pipeline.orbit_defaults": "space.satellites.default_settings",
    "pipeline.propagate": "space.propagate",
    "problems.box": "events.convex",
    "problems.cartesian": "problems.pushed",
    "problems.charts": "problems.change_of_variables",
    "problems.deviation": "simulation.deviation",
    "problems.event": "events.event",
    "problems.examples": "problems.polynomial_sde",
    "problems.forms": "problems.ito_form",
    "problems.restated_sde": "problems.reduced_sde",
    "problems.shapes": "events.shapes",
    "problems.significance": "problems.whitened_coefficients",
    "problems.terms": "problems.reduction",
    "problems.whitening": "numerics.whitening",
    "reporting.avoidance_tables": "space.reports.avoidance_text",
    "reporting.collision_report": "space.reports.collision_page",
    "reporting.collisions": "space.reports.collision_text",
    "reporting.figures": "figures",
    "reporting.figures.conjunctions": "space.reports.figures",
    "reporting.oem": "space.satellites.oem_output",
    "satellites.crosscheck": "space.satellites.expansion_check",
    "satellites.design": "space.satellites.expansion_fit",
    "satellites.expanded_steps": "space.satellites.expansion_stepping",
    "satellites.flow_map": "simulation.flow_map",
    "satellites.left_out": "space.satellites.omitted_forces",
    "satellites.newton": "space.satellites.cartesian_sde",
    "satellites.nominal": "space.satellites.nominal_integration",
    "satellites.own_steps": "simulation.exact_stepping",
    "satellites.real_paths": "space.satellites.force_model",
    "satellites.requested": "space.satellites.from_request",
    "satellites.surrogate": "numerics.polynomial_flow",
    "satellites.tables": "numerics.piecewise",
    "satellites.tube": "space.satellites.nominal_orbit",
    "simulation.picard": "numerics.integrators",
    "simulation.pilot": "simulation.step_size",
    "simulation.restating": "simulation.standard_form",
    "simulation.spans": "simulation.adaptive_ode",
    "simulation.spikes": "simulation.pulses",
    "simulation.splines": "numerics.splines",
    "simulation.stand_in": "simulation.start_mixture",
    "simulation.survey": "simulation.pilot_run",
    "solution.curved_solution": "solution.solution",
    "solution.network_solution": "solution.solution",
    "solution.setting": "solution.metadata",
    "solution.widening": "solution.model_gap",
    "support": "errors",
    "support.arguments": "inputs.arguments",
    "support.beside": "runtime.worker",
    "support.cases": "storage.configs",
    "support.collector": "runtime.garbage_collection",
    "support.deadline": "runtime.deadline",
    "support.description": "storage.description",
    "support.durations": "inputs.durations",
    "support.earth": "space.earth",
    "support.errors": "errors",
    "support.files": "storage.files",
    "support.formats": "storage.formats",
    "support.matrices": "numerics.covariances",
    "support.progress": "runtime.progress",
    "support.randomness": "numerics.randomness",
    "tails.correction": "tails.importance_sampling",
    "tails.cross_entropy": "tails.shifted_paths",
    "tails.curve": "tails.tail_curves",
    "tails.passage": "tails.first_passage",
    "tails.pushes": "tails.open_loop_control",
    "tails.shifted": "tails.shifted_paths",
    "tails.steering": "tails.feedback_control",
    "tails.students": "tails.student_t",
    "tails.tally": "tails.weight_statistics",
    "training.best": "training.best_weights",
    "training.growth": "training.refinement",
    "training.tensorboard": "pipeline.tensorboard",
}
_NAMES = {"Beside": "Worker", "Pursuit": "Convergence", "Setting": "Metadata"}
_NAMES |= {"CartesianDensity": "PushedDensity", "CurvedDensity": "PushedSnapshot"}
_NAMES |= {"CurvedSolution": "Solution", "NetworkSolution": "Solution"}
_NAMES |= {"Survey": "PilotRun", "Terms": "Reduction", "Tube": "NominalOrbit"}
# Classes that files know by an earlier public name.
PUBLIC_NAMES = {"NominalOrbit": "Tube"}
# The fields of a solution and of a checkpoint, and their keys in every format.
_KEYS = {"baseline": "rival", "convergence": "pursuit", "labels": "ephemeris"}
_KEYS |= {"outputs": "view", "reduction": "terms"}


def _home(module: str) -> str:
    """Where a module is now."""
    old = module.removeprefix(_PREFIX)
    package, _, leaf = old.rpartition(".")
    if old in MODULES or (old in _PACKAGES and old not in ("figures", "orbits")):
        return _PREFIX + (MODULES.get(old) or _PACKAGES[old])
    return f"{_PREFIX}{_PACKAGES[package]}.{leaf}" if package in _PACKAGES else module


def current_path(path: str) -> str:
    """Of a class, from its path in any release."""
    module, _, name = path.rpartition(".")
    return f"{_home(module)}.{_NAMES.get(name, name)}"


def is_in_space(module: str) -> bool:
    return module.startswith((f"{_PREFIX}space", f"{_PREFIX}orbits"))


def former_name(attribute: str) -> Any:
    """A property that stands for an attribute which has been renamed."""
    return property(attrgetter(attribute), lambda self, value: setattr(self, attribute, value))


def public_name(module: str, name: str) -> object:
    """For a module's `__getattr__`: a public class or function that has gone elsewhere."""
    packages = ("lightning_fp", "lightning_fp.orbits") * (not name.startswith("_"))
    for package in map(import_module, packages):
        if name in package.__all__:
            return getattr(package, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def to_file(fields: PlainDict) -> PlainDict:
    return {_KEYS.get(name, name): value for name, value in fields.items()}


def from_file(saved: PlainDict) -> PlainDict:
    names = {key: name for name, key in _KEYS.items()}
    return {names.get(key, key): value for key, value in saved.items()}


class MovedModules(MetaPathFinder, Loader):
    """An old path imports as a module that looks each name up in its new home."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and _home(name) != name and find_spec(_home(name))
        return ModuleSpec(name, self, is_package=True) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(_home(module.__name__))

        def look_up(name: str) -> object:
            if name in vars(home) and not isinstance(vars(home)[name], ModuleType):
                return vars(home)[name]
            if _NAMES.get(name) in vars(home):
                return vars(home)[_NAMES[name]]
            return public_name(module.__name__, name)

        vars(module)["__getattr__"] = look_up
        vars(module)["__all__"] = getattr(home, "__all__", [n for n in vars(home) if n[0] != "_"])
