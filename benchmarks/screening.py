"""`screen`: its speed on invented catalogues, and its answers about real messages."""

import argparse
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
from ephemerides import carried, orbit, random_state, segment, tracked, write
from shared import KEPT, print_table
from whole_runs import timed_process

import lightning_fp as lfp
from lightning_fp.runtime.worker import in_processes

TIMES = np.arange(0, 3 * 86_400 + 1, 60.0)


def catalogue(size):
    """Three days at 60 s, in a shell 100 km thick, with a covariance for every six hours."""

    def written(seed):
        if not (path := KEPT / "catalogue" / f"{seed:05}.oem").exists():
            state = random_state(np.random.default_rng(seed))
            covariances = carried(state, tracked(state, [2, 20, 5]), TIMES[::360])
            write(
                path, segment(f"OBJECT {seed}", TIMES, orbit(state, TIMES), covariances, digits=6)
            )
        return path

    return list(in_processes(written, range(size)))


def speed(one_against, all_against):
    files = catalogue(max(*one_against, *all_against) + 1)

    def row(kind, size):
        with tempfile.TemporaryDirectory() as scratch:
            (folder := Path(scratch, "others")).mkdir()
            for path in files[1 : size + 1]:
                (folder / path.name).symlink_to(path)
            table, ours = Path(scratch, "table.json"), [files[0]] * (kind == "one against")
            volume = ["--volume", "10000" if ours else "200"]
            used = timed_process(
                ["-m", "lightning_fp", "screen", *ours, folder, *volume, "--json", table]
            )
            return [f"{kind} {size:,}", len(json.loads(table.read_text())), *used]

    jobs = [("one against", size) for size in one_against] + [("all of", n) for n in all_against]
    print_table(["Screening", "approaches", "seconds", "MB"], (row(*job) for job in jobs))


def rebuilt(path, folder):
    """The message's objects over an hour, with no record and no covariance at closest approach."""
    times, objects = np.arange(-1817.3, 1800, 60), [lfp.read_message(path, i) for i in (1, 2)]
    for number, one in enumerate(objects):
        covariances = carried(one.state, one.covariance, times[::5])
        start = np.datetime64(one.epoch)
        text = segment(f"OBJECT {number}", times, orbit(one.state, times), covariances, start)
        write(folder / f"{number}.oem", text)
    miss, speed = (objects[1].state - objects[0].state).reshape(2, 3)
    true = lfp.collision_probability(path)
    (found, *_) = lfp.screen(folder / "0.oem", folder / "1.oem", radius=true.radius, volume=1e5)
    late = (np.datetime64(found.tca) - start) / np.timedelta64(1, "s") + miss @ speed / (
        speed @ speed
    )
    return [path.name[:24], true.estimate, 100 * (found.estimate / true.estimate - 1), 1e3 * late]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("messages", nargs="*", type=Path, help="CDMs; without any, the speed")
    parser.add_argument("--one", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--all", type=int, nargs="+", default=[250, 1000])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.messages:
        with tempfile.TemporaryDirectory() as scratch:
            rows = (rebuilt(path, Path(scratch, path.stem)) for path in options.messages)
            print_table(["Message", "P", "difference %", "TCA, ms late"], rows)
    else:
        speed(options.one, options.all)
