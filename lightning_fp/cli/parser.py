"""The verbs and their flags."""

import argparse
import re
from typing import Any

STAGE_VERBS = {
    "fit": "train one stage with the stock LightningCLI",
    "validate": "a stage's loss on its validation points",
    "test": "a stage's loss on other fixed points, then its callbacks",
}
# argparse would take -1e-5 for a flag.
_NEGATIVE = re.compile(r"-\.?\d")
_OVERRIDES = """\
Any setting can be overridden, for example:
  --seed_everything 3
  --density.steps 10000
  --density.model.components 64
  --error.steps 3000
  --trainer.devices 2
--print_config lists them all."""


def _add_strict(parser: Any) -> None:
    parser.add_argument("--strict", action="store_true", help="exit with 3 if any bound failed")


def _verb(verbs: Any, name: str, handler: str, summary: str, overrides: bool = False) -> Any:
    parser = verbs.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog=_OVERRIDES if overrides else None,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(handler=handler, takes_overrides=overrides)
    if overrides:
        parser.add_argument("--out", metavar="FOLDER", help="the run folder, new or empty")
        parser.add_argument(
            "--config", action="append", default=[], metavar="FILE", help="more settings, in YAML"
        )
        parser.add_argument("--accuracy", metavar="E", help="a target for ε(t), such as 0.001")
        parser.add_argument(
            "--max-time", metavar="TIME", help="about when to give that up; 10min by default"
        )
        parser.add_argument("--resume", action="store_true", help="continue the run in that folder")
        _add_strict(parser)
        parser.add_argument(
            "--print_config", action="store_true", help="print all settings and stop"
        )
    return parser


def _add_probability(verbs: Any) -> None:
    parser = _verb(
        verbs, "probability", "querying:probability", "bound the probability of an event"
    )
    parser.add_argument("run", help="a run folder")
    when = parser.add_mutually_exclusive_group(required=True)
    when.add_argument("--time", metavar="T", help='a time, or a list such as "[0,10,20]"')
    when.add_argument(
        "--times", type=int, metavar="N", help="N evenly spaced times over the horizon"
    )
    when.add_argument(
        "--ever",
        nargs="?",
        const="",
        metavar="SPAN",
        help='at any time of a span such as "[0,10]", or of the whole horizon',
    )
    event = parser.add_argument_group("the event", "Give one shape. Lists look like [1,2.5].")
    for flag, meaning in {
        "lower": "a box's lower corner; null or -inf leaves a side open",
        "upper": "its upper corner",
        "centre": "the centre of a ball or an ellipsoid",
        "radius": "a ball's radius",
        "shape": "an ellipsoid's matrix, whose eigenvalues are its squared semi-axes",
        "normals": "a polytope's faces: normals @ x <= offsets",
        "offsets": "their offsets",
        "coordinates": "the coordinates of the state that the shape is about; all by default",
    }.items():
        event.add_argument(f"--{flag}", metavar="VALUE", help=meaning)
    event.add_argument("--complement", action="store_true", help="everything outside the shape")
    event.add_argument("--cartesian", action="store_true", help="in an orbit's Cartesian SI state")
    effort = parser.add_argument_group("effort")
    effort.add_argument("--cells", type=int, help="the linear program's budget of cells")
    effort.add_argument("--tolerance", type=float, help="stop refining below this excess width")
    effort.add_argument("--partition", choices=["guided", "uniform"], help="guided by default")
    effort.add_argument("--samples", type=int, help="samples for a Cartesian event")
    rare = parser.add_argument_group("rare events, and sharp answers")
    rare.add_argument(
        "--relative-error",
        type=float,
        metavar="R",
        help="correct the estimate to such as 0.05 of itself",
    )
    rare.add_argument(
        "--max-time", metavar="TIME", help="for that work at each time; 60s by default"
    )
    rare.add_argument(
        "--problem", metavar="YAML", help="the run's config, if its SDE is a class of yours"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    _add_strict(parser)


def _add_forces(parser: Any) -> None:
    add = parser.add_argument
    add(
        "--forces",
        action="append",
        metavar="LIST",
        help="full, or of its parts geopotential, sun, moon, tides, relativity, radiation and "
        "nrlmsise; and of two-body, j2, drag, thrust and noise. By default j2, and those for which "
        "a value is given",
    )
    add("--noise", metavar="S", help="white acceleration in m/s^1.5: one number, or R,T,N")
    add("--degree", type=int, metavar="N", help="and order of the geopotential; 36 by default")
    add("--space-weather", metavar="FILE", help="a newer table, such as CelesTrak's SW-All.txt")
    add("--leap-seconds", metavar="FILE", help="a newer Leap_Second.dat or leap-seconds.list")
    add("--density-error", metavar="S", help="the air's relative σ, or dcp for a CDM's own")


def _add_select(parser: Any) -> None:
    parser.add_argument(
        "--select", type=int, metavar="N", help="which of a file's several messages"
    )


def _add_burns(parser: Any, when: str) -> None:
    add = parser.add_argument
    add(
        "--burn",
        action="append",
        metavar="WHEN,R,T,N[,DURATION]",
        help=f"in m/s; WHEN is a UTC date, or {when}",
    )
    add("--burn-error", metavar="SHARE[,DEGREES]", help="σ of each burn's size and direction")


def _add_propagate(verbs: Any) -> None:
    summary = "solve for the satellite of a CCSDS message, and write an OEM too"
    parser = _verb(verbs, "propagate", "running:propagate", summary, True)
    parser._negative_number_matcher = _NEGATIVE
    add = parser.add_argument
    add("message", help="an OPM, a CDM, an OEM, an OCM or Starlink's ephemeris")
    _add_select(parser)
    add("--duration", required=True, metavar="TIME", help="such as 90min, 24h or 3d")
    add(
        "--object",
        type=int,
        default=1,
        metavar="N",
        help="which of a CDM's or an OEM's objects; 1 by default",
    )
    _add_forces(parser)
    add("--ballistic-coefficient", type=float, metavar="B", help="Cd·A/m in m²/kg, for drag")
    add("--radiation-coefficient", type=float, metavar="C", help="Cr·A/m in m²/kg, for radiation")
    add(
        "--uncertain-coefficients",
        action="store_true",
        help="take their errors from a CDM's 7 × 7 or 8 × 8 covariance",
    )
    _add_burns(parser, "the time after the epoch, as in 2h,0,0.1,0")
    add("--thrust", type=float, metavar="A", help="along the velocity, in m/s²")
    add("--repair-covariance", action="store_true", help="accept an indefinite covariance")
    add("--step", metavar="TIME", help="between the OEM's records; a minute by default")
    add(
        "--oem-moments",
        action="store_true",
        help="write the density's mean and covariance, which are no orbit to fly on",
    )


def _add_collide(verbs: Any) -> None:
    parser = _verb(
        verbs, "collide", "colliding:collide", "the probability that two objects collide"
    )
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        metavar="FILE",
        help="CDMs or folders of them; or two OPMs, ephemerides or runs",
    )
    _add_select(parser)
    add("--radius", type=float, metavar="M", help="the combined hard-body radius, if not the CDM's")
    add(
        "--window",
        metavar="TIME",
        help="on either side of closest approach; by default a CDM's one encounter, or two "
        "objects' common time",
    )
    add(
        "--threshold", type=float, default=1e-4, metavar="P", help="of the verdict; 1e-4 by default"
    )
    add("--relative-error", type=float, default=0.01, metavar="R", help="0.01 by default")
    add("--max-time", default="60s", metavar="TIME", help="for a pair's sampling; 60s by default")
    add("--seed", type=int, default=0, help="of the sampling")
    add("--repair-covariance", action="store_true", help="accept an indefinite covariance")
    add("--shared-atmosphere", action="store_true", help="count the correlation in COMMENT DCP")
    add(
        "--strict",
        action="store_true",
        help="exit with 3 if a file fails or misses the relative error",
    )
    two = parser.add_argument_group("two objects from their epochs")
    two.add_argument("--duration", metavar="TIME", help="after the later epoch; 7d for two OPMs")
    two.add_argument(
        "--tca",
        metavar="WHEN",
        help="the window's middle: a UTC date, or the time after the later epoch",
    )
    _add_forces(two)
    two.add_argument("--ballistic-coefficient", metavar="B[,B]", help="Cd·A/m in m²/kg")
    two.add_argument("--radiation-coefficient", metavar="C[,C]", help="Cr·A/m in m²/kg")
    parser._negative_number_matcher = _NEGATIVE
    burns = parser.add_argument_group("burns of the first object")
    _add_burns(
        burns, "the time from a CDM's closest approach, as in -3h,0,0.02,0, or from its epoch"
    )
    add = burns.add_argument
    add(
        "--sweep",
        action="store_true",
        help="for a CDM, map burns along the track, and find the least",
    )
    add("--sweep-times", metavar="LIST", help="such as -12h,-6h,-3h; by default half revolutions")
    add("--sweep-sizes", metavar="LIST", help="in m/s, such as -0.02,0.02,0.05")
    add = parser.add_argument_group("output").add_argument
    add("--csv", metavar="FILE", help="write the table to a new file; - prints it")
    add("--json", nargs="?", const="-", metavar="FILE.json", help="print JSON, or write it")
    add("--out", metavar="FOLDER", help="write a report into a new or empty folder")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lightning-fp",
        description="Where the state of an SDE will be, and how wrong that answer can be.",
        epilog="To start: lightning-fp run j2_diffusion --out runs/j2",
    )
    verbs = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    run = _verb(
        verbs, "run", "running:run", "solve a problem: density, bounds and their audit", True
    )
    run.add_argument("case", help="a shipped case or a YAML file")
    run.add_argument(
        "--recipe",
        metavar="NAME",
        help="train as the paper does: paper, paper-uniform, paper-no-encoder or paper-mlp",
    )
    run.add_argument(
        "--paper-batches", action="store_true", help="with its batches, in place of our time slices"
    )
    _add_propagate(verbs)
    _add_collide(verbs)
    _add_probability(verbs)
    report = _verb(verbs, "report", "querying:report", "write report.html into a run folder")
    report.add_argument("run", help="a run folder")
    _verb(verbs, "cases", "listing:list_cases", "list the shipped cases")
    start = _verb(verbs, "init", "listing:copy_case", "start a config from a shipped case")
    start.add_argument("case", help="a shipped case")
    start.add_argument("file", help="the YAML file to create")
    for name, summary in STAGE_VERBS.items():
        verbs.add_parser(name, help=summary)
    return parser
