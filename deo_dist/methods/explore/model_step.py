"""The best step by the quadratic models of an objective and its limits."""

from typing import Any

import numpy as np

from deo_dist.methods.explore.quadratic import Quadratic
from deo_dist.numerics.arrays import Floats

_PENALTY = 20.0  # for missing a limit, with the objective and the limit both scaled to unit slopes
_DAMPING = 1.5  # standard errors of a slope, added to the curvature: pure noise then gives a short step


def size_of(model: Quadratic) -> float:
    """Return roughly how much the model changes over one radius."""
    return float(np.linalg.norm(model.slopes) + np.abs(model.hessian).max())


def multipliers(objective: Quadratic, limits: list[Quadratic]) -> Floats:
    """Return rough Lagrange multipliers: the ratio of the slopes, shared among the limits within reach."""
    near = np.array([size_of(limit) > max(-limit.level, 0) for limit in limits], np.bool_)
    sizes = np.array([size_of(limit) or 1.0 for limit in limits])
    return np.asarray(near * size_of(objective) / sizes / np.sqrt(max(near.sum(), 1)))


def best_step(
    objective: Quadratic,
    limits: list[Quadratic],
    margins: Floats,
    box: tuple[Floats, Floats],
    weights: Floats,
    room: Floats,
) -> Floats:
    """Return the best step u in `box` with weights @ u <= room, keeping limits below -margin if it can."""
    from scipy.optimize import minimize

    size, scale = len(objective.slopes), size_of(objective) or 1.0
    errors = objective.slope_errors + sum(
        multiplier * limit.slope_errors
        for multiplier, limit in zip(multipliers(objective, limits), limits, strict=True)
    )
    damping = _DAMPING * errors + 1e-6 * scale
    if not limits:  # noise can bend the model down, and every step would then end in a corner
        damping += np.maximum(-np.diag(objective.hessian), 0)
        damping += max(-np.linalg.eigvalsh(objective.hessian + np.diag(damping / 2))[0], 0)
    bent = [(limit, margin) for limit, margin in zip(limits, margins, strict=True) if size_of(limit)]
    # The variables are the step, and then by how much it misses each limit.
    linear = np.hstack([weights, np.zeros((len(weights), len(bent)))])

    def merit(x: Floats) -> tuple[float, Floats]:
        u = x[:size]
        value = (objective(u) - objective.level + damping @ u**2 / 2) / scale + _PENALTY * x[size:].sum()
        return value, np.append((objective.gradient(u) + damping * u) / scale, np.full(len(bent), _PENALTY))

    def misses(u: Floats) -> Floats:
        return np.array([(limit(u) + margin) / size_of(limit) for limit, margin in bent])

    def slack(x: Floats) -> Floats:
        return np.append(x[size:] - misses(x[:size]), room - linear @ x)

    def slack_slopes(x: Floats) -> Floats:
        slopes = np.array([-limit.gradient(x[:size]) / size_of(limit) for limit, _ in bent]).reshape(-1, size)
        return np.vstack([np.hstack([slopes, np.eye(len(bent))]), -linear])

    def completed(u: Floats) -> Floats:
        return np.append(u, np.maximum(misses(u), 0))

    start = completed(np.zeros(size))
    solve: Any = minimize
    found = solve(
        merit,
        start,
        jac=True,
        method="SLSQP",
        bounds=[*zip(*box, strict=True), *[(0, None)] * len(bent)],
        constraints=[{"type": "ineq", "fun": slack, "jac": slack_slopes}] if len(bent) + len(room) else [],
        options={"maxiter": 60, "ftol": 1e-8},
    )
    step = np.clip(found.x[:size], *box)
    return step if merit(completed(step))[0] < merit(start)[0] else start[:size]
