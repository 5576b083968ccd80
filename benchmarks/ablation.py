"""What each part of the default recipe is worth, and what more components buy."""

from functools import cache

from shared import RUN_HEADER, print_table, remembered, run_row, solved, trained, truth_of

import lightning_fp as lfp

STEPS = 1000
# Arguments of the mixture, the loss and the data module.
VARIANTS = {
    "default": ({}, {}, {}),
    "no FIFO pool": ({}, {}, {"pool": lfp.AdaptivePool(share=0)}),
    "no probes": ({}, {"probe_slices": 0}, {}),
    "no path and mass terms": ({}, {"path_weight": 0, "mass_weight": 0}, {}),
    "squares, not the robust loss": ({}, {"delta": 100.0}, {}),
    "equal components at the start": ({"spread": 0.0}, {}, {}),
    "fixed whitening encoder": ({"encoder": lfp.WhiteningEncoder()}, {}, {}),
    "uniform proposal": ({}, {}, {"proposal": lfp.UniformProposal()}),
}


@cache
def truth(case):
    return truth_of(lfp.load_problem(case))


def ablated(case, name):
    model, loss, data = VARIANTS[name]
    module = lfp.DensityPINN(lfp.MixtureDensity(**model), lfp.RobustLoss(**loss), steps=STEPS)
    points = lfp.CollocationDataModule(truth(case).pilot.problem, seed=0, **data)
    return (trained(module, points, truth(case)) or ["diverged", ""])[:2]


def ablation_row(name, cases):
    found = [remembered(f"{case}-{name}", lambda case=case: ablated(case, name)) for case in cases]
    return [name, *(value for pair in found for value in pair)]


def components_row(components):
    settings = {
        "density": {"steps": 1500, "model": {"components": components}},
        "error": {"steps": 500},
    }
    return [components, *run_row(*solved("cubic_1d", label=f"-K{components}", **settings))]


if __name__ == "__main__":
    cases = ["j2_low_thrust", "cubic_1d"]
    header = [f"`{case}` {measure} %" for case in cases for measure in ("TV", "WNE")]
    print_table(["Recipe", *header], (ablation_row(name, cases) for name in VARIANTS))
    print_table(["K", *RUN_HEADER], map(components_row, (1, 5, 11, 15)))
