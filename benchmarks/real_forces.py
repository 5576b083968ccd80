"""The full force model against precise orbits and an independent propagator, and its time.

`precise` takes FILE:Cd·A/m:Cr·A/m, where the file has rows of UTC and GCRF states in m and m/s, and
draws docs/images/precise_orbits.png. `messages` and `speed` take CDMs.
"""

import argparse
from pathlib import Path

import library_orbits
import numpy as np
import torch
from shared import ROOT, print_table
from whole_runs import measured

import lightning_fp as lfp
from lightning_fp.reporting.plots.style import OURS, TRUTH, finish, new_figure
from lightning_fp.space.messages.blocks import Block
from lightning_fp.space.messages.epochs import Epoch
from lightning_fp.space.messages.frames import conversion, local_axes
from lightning_fp.space.messages.message import Message
from lightning_fp.space.messages.request import read_request, request_for
from lightning_fp.space.satellites.first_order import linear_covariances, nominal_states
from lightning_fp.space.satellites.from_request import problem_of

DAY = np.array([86400.0])


def precise(sources):
    figure, rows = new_figure(7.2, 3.4), []
    panels = figure.subplots(1, len(sources), sharey=True, squeeze=False)[0]
    for axes, source in zip(panels, sources, strict=True):
        path, drag, radiation = source.rsplit(":", 2)
        table = np.loadtxt(path, str, delimiter=",", skiprows=1)
        true, epochs = table[:, 1:].astype(float), [Epoch.parse(utc, "UTC") for utc in table[:, 0]]
        t = np.array([epoch.seconds_after(epochs[0]) for epoch in epochs])
        start = table[0, 0], "UTC", "GCRF", true[0], np.diag([1.0] * 3 + [1e-6] * 3)
        message = Message("", "", *start, [], Block("SEGMENT"), [])
        values = {"ballistic_coefficient": float(drag), "radiation_coefficient": float(radiation)}
        rows.append([Path(path).stem])
        for forces, given, colour in ("j2", {}, TRUTH), ("full", values, OURS):
            ours = nominal_states(problem_of(request_for(message, t[-1], forces, **given)), t)
            errors = np.linalg.norm((ours - true)[:, :3], axis=1)
            axes.semilogy(t[1:] / 3600, errors[1:], c=colour, label=forces)
            rows[-1] += [errors[-1], errors.max()]
        finish(axes, "hours", "distance from the precise orbit [m]" * (axes is panels[0]), False)
        axes.set_title(rows[-1][0], fontsize=10)
    panels[-1].legend(frameon=False, title="--forces")
    figure.savefig(ROOT / "docs/images/precise_orbits.png", dpi=130)
    print_table(["Orbit", "J2 at the end, m", "at worst", "full at the end", "at worst"], rows)


def against_library(path, number):
    request = read_request(path, "24h", number, "full")
    problem, message = problem_of(request), request.message
    turn = conversion(message.frame, "GCRF", message.start)
    coefficients = request.ballistic_coefficient or 0.0, request.radiation_coefficient or 0.0
    start = message.epoch, [turn @ message.state], (0, DAY[0])
    true = turn.T @ library_orbits.flown(*start, *coefficients, rtol=1e-12, step=100.0)[0]
    axes = local_axes("RTN", true)[:3, :3]
    offset = (nominal_states(problem, DAY)[0] - true)[:3] @ axes
    spread = np.diag(axes.T @ linear_covariances(problem, DAY)[0, :3, :3] @ axes) ** 0.5
    gap = problem.sde.as_written().own_paths([*DAY], None, torch.Generator().manual_seed(1)).gap
    return [
        message.name,
        spread[1],
        np.linalg.norm(offset),
        max(abs(offset / spread)),
        gap.usual,
        gap.far,
    ]


def messages(paths):
    header = ["Object", "σ along track, m", "distance, m", "in σ", "expansion's gap, σ", "far out"]
    print_table(header, (against_library(path, number) for path in paths for number in (1, 2)))


def speed(paths):
    rows = []
    for path in paths:
        command = ["-m", "lightning_fp", "propagate", str(Path(path).resolve()), "--duration=24h"]
        first, full, last = (
            measured(ROOT, [*command, f"--forces={one}"]) for one in ("j2", "full", "j2")
        )
        plain = (first[0] + last[0]) / 2
        rows.append([lfp.read_message(path).name, plain, full[0], full[0] / plain, full[1]])
    print_table(["Object", "J2, seconds", "full", "ratio", "MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["precise", "messages", "speed"])
    parser.add_argument("sources", nargs="+")
    options = parser.parse_args()
    globals()[options.part](options.sources)
