"""How the problem that is solved stands to the one that was given, in plain values."""

from dataclasses import dataclass, field

from lightning_fp.plain import PlainDict


@dataclass(frozen=True)
class Reduction:
    """Times are the user's. The gaps are shares of the mass."""

    start: float
    end: float
    # The solver's t = 0, and the time from which bounds hold. Both are later if the start is flat.
    offset: float
    sound_from: float
    positive: list[int] = field(default_factory=list)
    # How far the paths of a flat start's Gaussian are from the true ones, in standard deviations.
    moved: float = 0.0
    # What slowing time near zero costs.
    slowed: float = 0.0
    # The total variation between the start and the mixture in its place. None if it is unknown.
    misfit: float | None = 0.0
    # The part of that which the start brought with it, from an earlier solution.
    inherited: float = 0.0

    @classmethod
    def plain(cls, horizon: float) -> "Reduction":
        return cls(0.0, horizon, 0.0, 0.0)

    @classmethod
    def restored(cls, saved: PlainDict | None, horizon: float) -> "Reduction":
        """From its fields, which a plain problem does not save."""
        return cls(**saved) if saved else cls.plain(horizon)

    @property
    def earliest(self) -> float:
        """`sound_from`, in the solver's time."""
        return self.sound_from - self.offset

    @property
    def gap(self) -> float:
        """What ε(t) has on top of the solved problem's."""
        return self.moved + self.slowed + (self.misfit or 0.0)

    def remarks(self) -> list[str]:
        """Sentences for the verdict."""
        found = []
        if self.sound_from > self.start:
            found.append(
                f"The start has no density, so the bounds hold from t = {self.sound_from:.6g} on."
            )
        if self.slowed >= 1e-6:
            found.append(
                "Close to 0, noise is too fast for the solver's steps, and is slowed. That costs "
                f"about {100 * self.slowed:.2g} points, which ε(t) and B(t) include."
            )
        if self.inherited:
            found.append(
                f"The start brings an error of up to {100 * self.inherited:.2g} points from "
                "earlier steps. The accuracy that was asked for comes on top of that."
            )
        if self.misfit:
            found.append(
                f"A Gaussian mixture stands in for the start, within {100 * self.misfit:.2g} "
                "points. ε(t) and every interval include that. B(t) and the measures do not: they "
                "are about the solution that starts from the mixture."
            )
        return found
