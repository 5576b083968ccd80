"""What is learned about a density after training."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from lightning_fp.bounds.marginal import MarginalBound
from lightning_fp.bounds.sup_norm import SupNormBound
from lightning_fp.bounds.total_variation import TVBound
from lightning_fp.evaluation.audit import Audit
from lightning_fp.evaluation.measures import Measures


@dataclass
class Findings:
    """Callbacks fill this in, on the module that they run with."""

    # For each stage, pairs of a step and the validation loss.
    losses: dict[str, list[list[float]]] = field(default_factory=dict)
    error_bound: SupNormBound | None = None
    marginal_bounds: list[MarginalBound] = field(default_factory=list)
    tv_bound: TVBound | None = None
    measures: Measures | None = None
    baselines: dict[str, Measures] = field(default_factory=dict)
    audit: Audit | None = None
    # Monte Carlo states (times of the measures, N, n), for figures.
    samples: Tensor | None = None

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Findings":
        kinds = {
            "error_bound": SupNormBound,
            "tv_bound": TVBound,
            "measures": Measures,
            "audit": Audit,
        }
        parts: dict[str, Any] = {
            name: saved[name] and kind(**saved[name]) for name, kind in kinds.items()
        }
        parts["marginal_bounds"] = [MarginalBound(**bound) for bound in saved["marginal_bounds"]]
        parts["baselines"] = {name: Measures(**one) for name, one in saved["baselines"].items()}
        return cls(**{**saved, **parts})
