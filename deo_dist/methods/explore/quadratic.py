"""A quadratic model of one function around a centre, by Bayesian regression on noisy runs.

Runs come in blocks that share their random numbers. Each block has a level of its own, and its slopes are off
by a random amount; what noise remains is independent. Distances are in radii of the trust region.
"""

from dataclasses import dataclass

import numpy as np

from deo_dist.numerics.arrays import Floats

_MOST_CROSSED = 16  # decisions; with more there are too many products to fit
# Prior scales of a slope, a curvature and a decision's products, relative to the variation.
_PRIOR = 10.0, 5.0, 2.0
_LACK_OF_FIT = 0.03  # a share of the variation at one radius; it grows with the cube of the distance
_HALF_WEIGHT = 2.0  # a run this many radii away has half the weight, whatever the noise
_OUTLIER = 4.0  # a run this many deviations off, as beside a pole, has half the weight


@dataclass(frozen=True)
class Block:
    points: Floats
    """The designs as [design, decision], in radii from the centre."""
    values: Floats
    """The values as [replicate, design]."""

    @property
    def distances(self) -> Floats:
        return np.asarray((self.points**4).sum(axis=1) ** 0.25)

    @property
    def nearness(self) -> Floats:
        return np.asarray(1 / (1 + (self.distances / _HALF_WEIGHT) ** 6))


class Quadratic:
    """The model level + slopes @ u + u @ hessian @ u / 2.

    It also has standard errors for the level, the slopes and the Hessian's diagonal.
    """

    def __init__(self, blocks: list[Block]) -> None:
        size = blocks[0].points.shape[1]
        self._pairs = np.triu_indices(size if size <= _MOST_CROSSED else 0, 1)
        terms = [self._terms(block.points) for block in blocks]
        variation, (slope_noise, noise) = _variation(blocks), _noise(blocks)
        variances = [
            noise / len(block.values) + (_LACK_OF_FIT * variation) ** 2 * (0.1 + block.distances**6) + 1e-200
            for block in blocks
        ]
        weights = [block.nearness / variance for block, variance in zip(blocks, variances, strict=True)]
        counts = size, size, len(self._pairs[0])
        coefficients, errors = np.zeros((2, sum(counts)))
        if variation > 0:
            prior = variation * np.repeat(np.divide(_PRIOR, (1, 1, size)), counts)
            coefficients, errors = _regress(blocks, terms, weights, slope_noise, prior)
        self.roughness = noise / 2 / (slope_noise.mean() + 1e-200)
        """The ratio of two variances of a slope's error: from the runs' own noise, and from the block's."""
        self.slopes, self.slope_errors = coefficients[:size], errors[:size]
        self.hessian, self.curvature_errors = np.diag(coefficients[size : 2 * size]), errors[size : 2 * size]
        self.hessian[self._pairs] = self.hessian.T[self._pairs] = coefficients[2 * size :]

        # Each replicate gives one estimate of the level.
        levels = [
            (block.values - rows @ coefficients) @ (weight / weight.sum())
            for block, rows, weight in zip(blocks, terms, weights, strict=True)
        ]
        shares = np.concatenate([np.full(len(b.values), b.nearness.mean() ** 2) for b in blocks])
        shares /= shares.sum()
        self.level = float(shares @ np.concatenate(levels))
        self.level_error = float(np.sqrt(shares**2 @ (np.concatenate(levels) - self.level) ** 2))

    def _terms(self, points: Floats) -> Floats:
        return np.hstack([points, points**2 / 2, points[:, self._pairs[0]] * points[:, self._pairs[1]]])

    def __call__(self, point: Floats) -> float:
        return float(self.level + self.slopes @ point + point @ self.hessian @ point / 2)

    def gradient(self, point: Floats) -> Floats:
        return np.asarray(self.slopes + self.hessian @ point)


def _variation(blocks: list[Block]) -> float:
    """Return the root mean square of the differences within blocks, near the centre."""
    squares = total = 0.0
    for block in blocks:
        if len(block.points) > 1:
            weights, means = block.nearness**2, block.values.mean(axis=0)
            centred = means - weights @ means / weights.sum()
            squares += len(block.values) * float(weights @ centred**2)
            total += len(block.values) * float(weights.sum())
    variation = float(np.sqrt(squares / total)) if total else 0.0
    return variation if variation > 1e-13 * np.abs(blocks[-1].values).max() else 0.0


def _noise(blocks: list[Block]) -> tuple[Floats, float]:
    """Return the variance of each slope, and the residual variance of a run, for one replicate."""
    size = blocks[0].points.shape[1]
    squares = freedom = 0.0
    slope_squares, slope_freedom, leverages = np.zeros((3, size))
    for block in blocks:
        if (count := len(block.values) - 1) and len(block.points) > size + 1:
            weight, centred = float(block.nearness.mean()) ** 2, block.points - block.points.mean(axis=0)
            residuals = block.values - block.values.mean(axis=0)
            residuals -= residuals.mean(axis=1, keepdims=True)
            inverse = np.linalg.pinv(centred, 1e-6)
            slopes = residuals @ inverse.T
            squares += weight * float(((residuals - slopes @ centred.T) ** 2).sum())
            freedom += weight * count * (len(block.points) - size - 1)
            slope_squares += weight * (slopes**2).sum(axis=0)
            slope_freedom += weight * count
            leverages += weight * count * (inverse**2).sum(axis=1)
    if not freedom:
        return np.zeros(size), 0.0
    # A slope's own estimate rests on few replicates, so the others' mean counts as two more.
    variances = np.maximum(slope_squares - squares / freedom * leverages, 0)
    shrunk = (variances + 2 * variances.mean() / slope_freedom) / (slope_freedom + 2)
    return shrunk, squares / freedom


def _regress(
    blocks: list[Block], terms: list[Floats], weights: list[Floats], slope_noise: Floats, prior: Floats
) -> tuple[Floats, Floats]:
    """Return the coefficients and their standard errors, by generalised least squares.

    A second pass gives outliers less weight.
    """
    ends = np.cumsum([len(rows) for rows in terms])[:-1]
    for is_last in (False, True):
        parts = zip(blocks, terms, weights, strict=True)
        table = np.vstack(
            [_whitened(block, rows * prior, weight, slope_noise) for block, rows, weight in parts]
        )
        covariance = np.linalg.inv(table[:, :-1].T @ table[:, :-1] + np.eye(len(prior)))
        coefficients = covariance @ (table[:, :-1].T @ table[:, -1])
        if not is_last:
            residuals = table[:, -1] - table[:, :-1] @ coefficients
            factors = np.split(1 / (1 + (residuals / _OUTLIER) ** 2), ends)
            weights = [weight * factor for weight, factor in zip(weights, factors, strict=True)]
    return prior * coefficients, prior * np.sqrt(np.abs(np.diag(covariance)))


def _whitened(block: Block, terms: Floats, weights: Floats, slope_noise: Floats) -> Floats:
    """Return the terms and the mean values, centred and whitened to independent errors of variance 1."""
    table = np.column_stack(
        [terms, block.values.mean(axis=0), block.points * np.sqrt(slope_noise / len(block.values))]
    )
    table = np.sqrt(weights)[:, None] * (table - weights @ table / weights.sum())
    table, shifts = np.split(table, [terms.shape[1] + 1], axis=1)
    if not slope_noise.any():
        return table
    # The errors' covariance is now I + shifts @ shifts.T, and this applies its inverse square root.
    basis, lengths, _ = np.linalg.svd(shifts, full_matrices=False)
    return np.asarray(table - basis * (1 - 1 / np.sqrt(1 + lengths**2)) @ (basis.T @ table))
