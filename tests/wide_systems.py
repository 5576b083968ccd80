"""Nonlinear SDEs in any even dimension whose density is known: a Gaussian y, seen as x = Φ(y).

`exact(kind, n)` gives the `problem`, its `log_pdf(x, t)` and its `draw(size, t, generator)`.

| kind | y | x | noise |
|---|---|---|---|
| additive | relaxes coordinate by coordinate | (q, v + φ(q)) | constant, of full rank |
| degenerate | a ring of linear oscillators | (q, v + φ(q)) | constant, on v alone |
| state-dependent | the ring | sinh y | diagonal |
| positive | the ring | exp y | diagonal |

A bent view of a linear SDE cannot have constant noise of full rank. So the additive drift is made
for its density: the velocity that carries it, plus ½ ggᵀ ∇log p. That drift depends on t.
"""

import math
from functools import cache

import torch
from scipy.linalg import expm

import lightning_fp as lfp
from lightning_fp.bounds.total_variation import tv_bound
from lightning_fp.models.envelope import Envelope
from lightning_fp.models.snapshot import Snapshot
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.solution import bounding
from lightning_fp.solution.findings import Findings
from lightning_fp.solution.loading import solution_of_parts
from lightning_fp.solution.metadata import Metadata

KINDS = ("additive", "degenerate", "state-dependent", "positive")
NOISE, VARIANCE, RATE, SETTLED = 0.4, 0.05, 0.7, 0.2


def bend(q):
    return 0.4 * (2 * q).sin() + 0.5 * q * q.roll(-1, -1)


def bend_along(q, u):
    """∇φ u."""
    return 0.8 * (2 * q).cos() * u + 0.5 * (u * q.roll(-1, -1) + q * u.roll(-1, -1))


def bend_pulled(q, w):
    """∇φᵀ w."""
    return 0.8 * (2 * q).cos() * w + 0.5 * (w * q.roll(-1, -1) + (w * q).roll(1, -1))


def ring_rates(y):
    q, v = y.chunk(2, -1)
    return torch.cat([v, 0.3 * (q.roll(-1, -1) - q) - q - 0.5 * v], -1)


def first_mean(n):
    return 0.8 * torch.arange(n).double().cos()


class Shear(lfp.Chart):
    """From y to x."""

    def forward(self, y, t=None):
        q, v = y.chunk(2, -1)
        return torch.cat([q, v + bend(q)], -1)

    def inverse(self, x, t=None):
        q, v = x.chunk(2, -1)
        return torch.cat([q, v - bend(q)], -1)

    def log_jacobian(self, x, t=None):
        return x.new_zeros(x.shape[:-1])

    def pushed(self, y, rates):
        (q, _), (slow, fast) = y.chunk(2, -1), rates.chunk(2, -1)
        return torch.cat([slow, fast + bend_along(q, slow)], -1)


class Sinh(lfp.Chart):
    def forward(self, y, t=None):
        return y.sinh()

    def inverse(self, x, t=None):
        return x.asinh()

    def log_jacobian(self, x, t=None):
        return -x.square().log1p().sum(-1) / 2


class Exp(lfp.Chart):
    def forward(self, y, t=None):
        return y.exp()

    def inverse(self, x, t=None):
        return x.log()

    def log_jacobian(self, x, t=None):
        return -x.log().sum(-1)


def relaxed(n, t):
    """The additive kind's means and variances of y, (..., n) and (..., 1)."""
    decay = (-RATE * t[..., None]).exp()
    return first_mean(n) * decay, SETTLED + (VARIANCE - SETTLED) * decay**2


class Additive(lfp.SDE):
    def drift(self, x, t):
        y = Shear().inverse(x)
        mean, variance = relaxed(x.shape[-1], t)
        carried = -RATE * mean + RATE * (SETTLED / variance - 1) * (y - mean)
        slow, fast = ((mean - y) / variance).chunk(2, -1)
        score = torch.cat([slow - bend_pulled(y.chunk(2, -1)[0], fast), fast], -1)
        return Shear().pushed(y, carried) + NOISE**2 / 2 * score

    def diffusion(self, x, t):
        return NOISE * torch.eye(x.shape[-1], dtype=x.dtype)


class Degenerate(lfp.SDE):
    def drift(self, x, t):
        y = Shear().inverse(x)
        return Shear().pushed(y, ring_rates(y))

    def diffusion(self, x, t):
        n = x.shape[-1]
        return NOISE * torch.eye(n, dtype=x.dtype)[:, n // 2 :]


class StateDependent(lfp.SDE):
    noise_type = "diagonal"

    def drift(self, x, t):
        return (1 + x.square()).sqrt() * ring_rates(x.asinh()) + NOISE**2 / 2 * x

    def diffusion(self, x, t):
        return NOISE * (1 + x.square()).sqrt()


class Positive(lfp.SDE):
    noise_type = "diagonal"

    def drift(self, x, t):
        return x * (ring_rates(x.log()) + NOISE**2 / 2)

    def diffusion(self, x, t):
        return NOISE * x


_PARTS = {
    "additive": (Additive, Shear),
    "degenerate": (Degenerate, Shear),
    "state-dependent": (StateDependent, Sinh),
    "positive": (Positive, Exp),
}


class Exact:
    def __init__(self, kind, n, horizon):
        self.kind, self.n = kind, n
        sde, self.chart = (part() for part in _PARTS[kind])
        if kind == "positive":
            start = torch.distributions.LogNormal(first_mean(n), math.sqrt(VARIANCE))
            self.problem = lfp.Problem(sde, start, horizon, positive=list(range(n)))
        else:
            start = lfp.MappedDensity(lfp.Gaussian(first_mean(n), [VARIANCE] * n), self.chart)
            self.problem = lfp.Problem(sde, start, horizon)
        eye = torch.eye(n).double()
        self._matrix = ring_rates(eye).T
        noise = NOISE * (eye[:, n // 2 :] if kind == "degenerate" else eye)
        self._spreading = noise @ noise.T
        self.moments = cache(self._moments)

    def _moments(self, t):
        """The mean and the covariance of y at one time, and their rates."""
        eye = torch.eye(self.n).double()
        if self.kind == "additive":
            mean, variance = relaxed(self.n, torch.tensor(t).double())
            return mean, variance * eye, -RATE * mean, 2 * RATE * (SETTLED - variance) * eye
        a, n = self._matrix, self.n
        # Van Loan's method.
        block = torch.cat([torch.cat([-a, self._spreading], 1), torch.cat([0 * a, a.T], 1)])
        whole = torch.from_numpy(expm(t * block.numpy()))
        carry = whole[n:, n:].T
        mean, spread = carry @ first_mean(n), VARIANCE * carry @ carry.T + carry @ whole[:n, n:]
        spread = (spread + spread.T) / 2
        return mean, spread, a @ mean, a @ spread + spread @ a.T + self._spreading

    def latent(self, t):
        """The Gaussian of y. A tensor t gives it the right first derivative in time."""
        now = float(t.detach()) if torch.is_tensor(t) else float(t)
        mean, spread, mean_rate, spread_rate = self.moments(now)
        mean, spread = mean + (t - now) * mean_rate, spread + (t - now) * spread_rate
        return torch.distributions.MultivariateNormal(mean, spread, validate_args=False)

    def log_pdf(self, x, t):
        """At the states (..., n) and one time, in the user's coordinates."""
        return self.latent(t).log_prob(self.chart.inverse(x)) + self.chart.log_jacobian(x)

    def from_normals(self, z, t):
        latent = self.latent(t)
        return self.chart.forward(latent.mean + z @ latent.scale_tril.T)

    def draw(self, size, t, generator):
        return self.from_normals(normal((size, self.n), generator), t)


@cache
def exact(kind, n, horizon=2.0):
    return Exact(kind, n, horizon)


class ExactSnapshot(Snapshot):
    """In the solver's coordinates, which are logarithms for the positive kind."""

    def __init__(self, system, time):
        self.system, self.time = system, time
        self.logs = Logarithms(system.problem.positive or [])

    @property
    def dimension(self):
        return self.system.n

    def log_prob(self, x):
        return self.system.log_pdf(self.logs.inverse(x), self.time) + self.logs.log_jacobian(x)

    def from_normals(self, z, generator):
        return self.logs.forward(self.system.from_normals(z, self.time))

    def draw(self, size, generator):
        return self.from_normals(normal((size, self.dimension), generator), generator)


class ExactModel(lfp.DensityModel):
    """The true density as a model that is normalised, has samples and is no mixture."""

    has_error_bound = False

    def __init__(self, kind, horizon=2.0):
        super().__init__()
        self.kind, self.horizon = kind, horizon

    def build(self):
        self.unused = torch.nn.Parameter(torch.zeros(()))
        self._guide = []

    def forward(self, tau, z):
        time = self.frame.clock.time(tau.double())
        rows = zip(time, self.frame.decode(time, z), strict=True)
        logs = torch.stack([self.snapshot(now).log_prob(x) for now, x in rows])
        return (logs + self.frame.log_volume(time)[:, None]).to(z) + 0 * self.unused

    def residual(self, slices):
        with torch.no_grad():
            return self(slices.time, slices.points), torch.zeros_like(slices.decay)

    def served(self, pilot, seed):
        return self

    def snapshot(self, time):
        return ExactSnapshot(exact(self.kind, self.dimension, self.horizon), time)

    @property
    def guide(self):
        if not self._guide:
            times, generator = self.frame.clock.grid(16), stream(0, "guide")
            x = torch.stack([self.snapshot(t).draw(4096, generator) for t in times.tolist()])
            self._guide.append(Envelope.around(self.frame, self.frame.encode(times, x), generator))
        return self._guide[0]


@torch.no_grad()
def exact_solution(system, witness_paths=None):
    """With its checks, as a run would make it."""
    pilot, findings = PilotRun(system.problem), Findings()
    model = ExactModel(system.kind, system.problem.horizon)
    model.initialise(pilot)
    fitted, settings = bounding.Fitted(pilot, model, 0), bounding.AuditSettings()
    findings.tv_bound = tv_bound(model, pilot, 1024, 0.999, 0)
    bounding.add_audit(findings, fitted, bounding.reference_work(fitted, settings), settings)
    bounding.finish_bounds(
        findings, fitted, lambda: bounding.witness_states(fitted, witness_paths, 0)
    )
    return solution_of_parts(model, Metadata.of(pilot), findings, pilot)
