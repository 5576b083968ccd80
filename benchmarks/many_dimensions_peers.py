"""A LogDensity beside a DeepXDE PINN for log p and a normalising flow, at equal time.

Both peers work in the pilot run's moving frame, as a careful user would have them. `lfp.certify`
judges them by the bound that judges ours. The mean of log p̂ on fresh paths ranks them too, with
none of ε's slack.
"""

import argparse
import os
import time
import warnings

import torch
import zuko
from many_dimensions import problem_of, run
from shared import print_table, remembered

import lightning_fp as lfp
from lightning_fp.simulation.cloud import Cloud
from lightning_fp.simulation.pilot_run import PilotRun

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde
from with_deepxde import Deadline

_TIMES, _POINTS, _BATCH = 200, 500, 512


class CloudPoints(dde.data.PDE):
    """Draws from a pool of points (z, τ) at which the equation's coefficients are stored."""

    def __init__(self, pilot, generator):
        times = pilot.clock.time(torch.rand(_TIMES, generator=generator).double())
        x = Cloud.forward(pilot, 8192, generator).draw(times, _POINTS, generator)
        self.slices = pilot.training_slices(pilot.frame, times, x, anywhere=False)
        self.slices = self.slices.singly().to("cpu", torch.float32)
        self.pool = torch.cat([self.slices.points[:, 0], self.slices.time[:, None]], 1)
        box = dde.geometry.Hypercube(self.pool.amin(0).numpy(), self.pool.amax(0).numpy())
        super().__init__(box, self.residual, [], num_domain=_BATCH // 2)

    def train_points(self):
        self.chosen = torch.randint(len(self.pool), (self.num_domain,))
        return self.pool[self.chosen].numpy()

    @property
    def residual(self):
        def relative(x, log_p):
            own, n = self.slices[self.chosen], x.shape[1] - 1
            slopes = dde.grad.jacobian(log_p, x, i=0)
            rows = [dde.grad.jacobian(slopes, x, i=i)[:, :n] for i in range(n)]
            score, noise = slopes[:, :n], own.noise[:, 0]
            bends = torch.stack(rows, 1) + score[:, None] * score[..., None]
            spread = (bends * (noise @ noise.mT)).sum((1, 2)) / 2
            return (slopes[:, n] + (score * own.velocity[:, 0]).sum(1) - spread)[
                :, None
            ] + own.decay

        return relative


def deepxde(pilot, seconds, generator):
    """log p̂ = the Gaussian start + τ × a network, in the frame."""
    began, n = time.perf_counter(), pilot.problem.dimension
    start, zero = pilot.problem.initial, torch.zeros(1).double()
    volume = float(pilot.frame.log_volume(zero))

    def with_start(inputs, outputs):
        first = start.log_prob(pilot.frame.decode(zero, inputs[None, :, :n])[0]) + volume
        return first.to(outputs)[:, None] + inputs[:, n:] * outputs

    network = dde.nn.FNN([n + 1, 64, 64, 64, 1], "swish", "Glorot normal")
    network.apply_output_transform(with_start)
    model = dde.Model(CloudPoints(pilot, generator), network)
    model.compile("adam", lr=5e-3, loss="MAE", verbose=0)
    left = seconds - (time.perf_counter() - began)
    callbacks = [dde.callbacks.PDEPointResampler(1), Deadline(left, 5e-3)]
    model.train(iterations=10**7, display_every=10**7, callbacks=callbacks, verbose=0)
    network.eval().requires_grad_(False)
    return lambda z, tau: network(torch.cat([z, tau[:, None]], 1))[:, 0]


def normalising_flow(pilot, seconds, generator):
    """A masked autoregressive flow, fitted to simulated paths by maximum likelihood."""
    end, n = time.perf_counter() + seconds, pilot.problem.dimension
    cloud = Cloud.forward(pilot, 2**15, generator).latent
    flow = zuko.flows.MAF(n, 1, 3, hidden_features=(96, 96), activation=torch.nn.SiLU)
    optimiser = torch.optim.Adam(flow.parameters(), fused=True)
    while (left := (end - time.perf_counter()) / seconds) > 0:
        optimiser.param_groups[0]["lr"] = 3e-3 * min(1.5 * left, 1)
        rows, paths = (torch.randint(size, (_BATCH,)) for size in cloud.shape[:2])
        optimiser.zero_grad()
        context = 4 * rows[:, None] / (len(cloud) - 1) - 2
        flow(context).log_prob(cloud[rows, paths]).mean().neg().backward()
        optimiser.step()
    flow.eval().requires_grad_(False)
    return lambda z, tau: flow(4 * tau[:, None] - 2).log_prob(z)


def in_states(latent, frame):
    def log_pdf(x, t):
        # The frame is inverted once for each time, unless the time's own slope is wanted.
        is_shared = not t.requires_grad and (t == t[0]).all()
        times, states = (t[:1], x[None]) if is_shared else (t, x[:, None])
        z = frame.encode(times, states).flatten(0, 1)
        return latent(z.float(), frame.clock.tau(t).float()).double() - frame.log_volume(times)

    return log_pdf


def judged(problem, log_pdf, ends):
    """ε in percent, and the mean of log p̂ at the horizon."""
    with warnings.catch_warnings(action="ignore"):
        solution = lfp.certify(problem, log_pdf, paths=256)
    logs = torch.from_numpy(solution.log_pdf(ends, problem.horizon))
    return [100 * max(solution.findings.tv_bound.values), float(logs.clamp_min(-50).mean())]


def compare(name):
    out, _, _, metrics = run(name)
    problem, own_seconds = problem_of(name), metrics["seconds"]["density"]
    # Ours was timed on two cores, so a peer on one gets twice the time.
    seconds = own_seconds * 2 / min(torch.get_num_threads(), 2)
    problem = lfp.load_problem(problem) if isinstance(problem, str) else problem
    pilot, generator = PilotRun(problem), torch.Generator().manual_seed(0)
    *_, ends = pilot.paths(20_000, pilot.times, generator)
    ours = lfp.load(out)
    own = torch.from_numpy(ours.log_pdf(ends, problem.horizon)).clamp_min(-50).mean()
    rows = [[name, "LogDensity", own_seconds, 100 * max(ours.findings.tv_bound.values), 0.0]]
    for peer in (deepxde, normalising_flow):

        def measure(peer=peer):
            torch.manual_seed(0)
            log_pdf = in_states(peer(pilot, seconds, generator), pilot.frame)
            return judged(problem, log_pdf, ends)

        epsilon, mean = remembered(f"peer {peer.__name__} {name}", measure)
        rows.append([name, peer.__name__, seconds, epsilon, float(own) - mean])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["Lorenz 96", "ring of 5"])
    rows = [row for name in parser.parse_args().problems for row in compare(name)]
    print_table(["Problem", "Method", "seconds of fitting", "ε %", "nats behind"], rows)
