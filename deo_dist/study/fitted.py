"""The `[fit]` table: how a study that `deo fit` wrote compared with its log."""

from typing import Annotated, Literal

from pydantic import Field

from deo_dist.inputs.section import Section

AGREES, DISAGREES, TOO_LITTLE = "agrees", "disagrees", "too little data"
MOST_REASONS = 3
"""The number of reasons that a summary of the verdict shows. Reasons are sorted by importance."""


class Fitted(Section):
    verdict: Literal["agrees", "disagrees", "too little data"]
    reasons: tuple[str, ...] = ()
    spread: dict[str, Annotated[float, Field(ge=0, allow_inf_nan=False)]] = Field(default_factory=dict)
    """Each metric's standard deviation across simulated logs of the same length, relative to its mean."""

    @property
    def warning(self) -> str | None:
        if self.verdict == AGREES:
            return None
        said = "DISAGREES with its log" if self.verdict == DISAGREES else "was fitted to too little data"
        reasons = "; and ".join(reason.partition("; ")[0] for reason in self.reasons[:MOST_REASONS])
        warning = f"The study {said}, so its results may not hold for the real system"
        return f"{warning}: {reasons}." if reasons else f"{warning}."
