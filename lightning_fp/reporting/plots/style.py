"""What all figures share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_fp.plain import PlainDict
from lightning_fp.solution.solution import Solution

OURS, BAND, TRUTH, ALARM = "#0b5cad", "#bcd8f3", "#6b7280", "#c81e1e"
BASELINES = {"GA": ("#d9770a", "s"), "UT": ("#2f8f5b", "^"), "Cartesian GA": ("#7c3aed", "D")}


def new_figure(width: float = 6.4, height: float = 3.8) -> Figure:
    return Figure((width, height), layout="constrained")


def plain(text: str) -> str:
    """Users' text stays text: matplotlib would read what lies between dollar signs as TeX."""
    return text.replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    return plain(f"{name} [{unit}]" if unit else name)


def state_label(solution: Solution, index: int) -> str:
    return with_unit(solution.metadata.names[index], solution.metadata.units[index])


def time_label(solution: Solution) -> str:
    return with_unit("t", solution.metadata.time_unit)


def moment(solution: Solution, time: float) -> str:
    return plain(f"t = {time:.6g} {solution.metadata.time_unit}".strip())


def finish(axes: Axes, x: str, y: str, legend: bool = True, **placement: Any) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    if legend:
        above: PlainDict = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4}
        axes.legend(**above | placement, frameon=False, fontsize=9)
