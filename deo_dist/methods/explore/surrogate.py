"""A smooth guess of some functions near one design, from their values at the designs around it."""

import numpy as np

from deo_dist.numerics.arrays import Floats

_SMOOTHING = 1e-6  # a sample's values are rough on the smallest scale, so they need not be met exactly


def distances(left: Floats, right: Floats) -> Floats:
    squares = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T
    return np.asarray(np.sqrt(np.maximum(squares, 0.0)))


class Surrogate:
    """Cubic radial basis functions on top of a polynomial, which is quadratic if the points suffice."""

    def __init__(self, points: Floats, values: Floats, centre: Floats) -> None:
        """`values` is [point, function]."""
        self._centre = centre
        self._scale = float(np.sqrt(((points - centre) ** 2).sum(axis=1).mean())) or 1.0
        self._points = (points - centre) / self._scale
        count, size = points.shape
        self._quadratic = count >= (size + 1) * (size + 2)
        terms = self._terms(self._points)
        # The small negative diagonal keeps the system solvable if the points lie in a plane, as on an
        # equality.
        system = np.block(
            [
                [distances(self._points, self._points) ** 3 + _SMOOTHING * np.eye(count), terms],
                [terms.T, -1e-7 * np.eye(terms.shape[1])],
            ]
        )
        self._weights = np.linalg.solve(
            system, np.vstack([values, np.zeros((terms.shape[1], values.shape[1]))])
        )

    def _terms(self, points: Floats) -> Floats:
        terms = [np.ones((len(points), 1)), points]
        if self._quadratic:
            first, second = np.triu_indices(points.shape[1])
            terms.append(points[:, first] * points[:, second])
        return np.hstack(terms)

    def __call__(self, points: Floats) -> Floats:
        points = (points - self._centre) / self._scale
        lengths = distances(points, self._points)
        return np.asarray(np.hstack([lengths * lengths * lengths, self._terms(points)]) @ self._weights)
