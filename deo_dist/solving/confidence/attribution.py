"""Which estimated inputs the uncertainty of a target comes from, and how much more data would reduce it."""

import math
from collections import defaultdict

import numpy as np

from deo_dist.models.plausible import Systems
from deo_dist.numerics.arrays import Floats
from deo_dist.solving.confidence.plausible import Spread
from deo_dist.study.estimates import Estimate
from deo_dist.study.metric_names import split_scenario
from deo_dist.study.sampling import Source, stream

_LEADING = 0.9  # more data is suggested for the fewest inputs that have this share of the uncertainty


def estimates_in(sources: list[Source]) -> dict[str, Estimate]:
    """Return each estimate once, under the names of the inputs that use it."""
    users: dict[str, list[Source]] = defaultdict(list)
    for source in sources:
        if source.estimate:
            users[source.estimate.key].append(source)
    estimates = {}
    for first, *others in users.values():
        assert first.estimate
        names = dict.fromkeys([first.name, *(split_scenario(other.name)[0] for other in others)])
        estimates[", ".join(names)] = first.estimate
    return estimates


def shares_of_uncertainty(spread: Spread, metric: str, systems: Systems) -> tuple[dict[str, float], float]:
    """Return each input's share of the metric's variance, the largest first, and the share left unexplained.

    The metric is regressed on summaries of the inputs' draws by forward selection, for as long as the next
    summary is significant. The metric is replaced by its normal scores, so that a few unstable systems do not
    dominate.
    """
    from scipy.special import ndtri
    from scipy.stats import rankdata

    estimates, count = estimates_in(spread.problem.model.sources or []), len(spread.numbers)
    blocks = [
        np.array([each.drawn(stream(systems.seed(number), 0, each.key))[1] for number in spread.numbers])
        for each in estimates.values()
    ]
    owners = [name for name, block in zip(estimates, blocks, strict=True) for _ in block.T]
    scores: Floats = ndtri((rankdata(np.nan_to_num(spread.of(metric), nan=np.inf)) - 0.5) / count)
    left, columns = scores - scores.mean(), np.hstack(blocks)
    total, columns = float(left @ left), columns - columns.mean(axis=0)
    sizes, explained = (columns**2).sum(axis=0), dict.fromkeys(estimates, 0.0)
    for _ in range(min(len(owners), count // 4) if total > 1e-9 else 0):
        norms = (columns**2).sum(axis=0)
        gains = (left @ columns) ** 2 / np.where(norms > 1e-9 * sizes, norms, np.inf)
        best = int(gains.argmax())
        if (
            gains[best]
            <= (4 + 2 * math.log(len(owners))) * (left @ left - gains[best]) / count + 1e-9 * total
        ):
            break
        explained[owners[best]] += float(gains[best])
        direction = columns[:, best] / math.sqrt(norms[best])
        left, columns = (
            left - direction * (direction @ left),
            columns - np.outer(direction, direction @ columns),
        )
    if not (whole := sum(explained.values())):
        return {}, 1.0
    ranked = sorted(explained.items(), key=lambda pair: -pair[1])
    return {name: round(part / whole, 3) for name, part in ranked}, round(1 - whole / total, 3)


def more_data(shares: dict[str, float], sources: list[Source]) -> dict[str, int]:
    """Return the further observations of the leading inputs that would halve the standard error.

    If those inputs have a share s of the variance, f times their data leaves s / f + 1 - s of it.
    """
    estimates, leading, share = estimates_in(sources), [], 0.0
    for name in shares:
        if share < _LEADING:
            leading.append(name)
            share += shares[name]
    factor = share / (share - 0.75) if leading else 1.0
    return {name: int(float(f"{(factor - 1) * estimates[name].observations:.2g}")) for name in leading}
