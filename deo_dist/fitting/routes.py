"""Estimate the routing: one route, a few fixed routes, or random choices at each station."""

from dataclasses import dataclass

import numpy as np

from deo_dist.fitting.visits import EventLog
from deo_dist.numerics.arrays import Floats

_MOST_ROUTES = 8
_NEARLY_ALL, _ALL_ALIKE = 0.985, 0.99  # shares of the cases; the load of the rest is left out


@dataclass(frozen=True)
class Routing:
    routes: dict[tuple[int, ...], float]
    """The share of the cases on each route. If there are `shares`, a route gives only the first station."""
    shares: Floats | None
    """[from, to]: the share of the services at each station that continue to each other station."""
    why: str

    @property
    def serial(self) -> bool:
        [route, *others] = self.routes
        return self.shares is None and not others and len(set(route)) == len(route)


def routing_of(log: EventLog, *, prefer_fixed: bool) -> Routing:
    """Estimate the routing.

    With `prefer_fixed`, a few fixed routes are kept even if shares would also fit.
    """
    visits, size = log.visits, len(log.stations)
    firsts, lasts = np.flatnonzero(visits.first), np.flatnonzero(visits.last)
    # A case that was still inside when the log ended says nothing of where it would have gone.
    stays = visits.end[lasts] - visits.came
    settled = visits.came <= visits.end.max() - np.quantile(stays, 0.99)
    settled = settled if settled.mean() > 0.7 else np.ones(len(firsts), np.bool_)
    counted = visits.served & np.repeat(settled, lasts - firsts + 1)
    onward = counted & ~visits.last
    moves = np.bincount(
        visits.station[onward] * size + np.roll(visits.station, -1)[onward], minlength=size**2
    )
    shares = (
        moves.reshape(size, size)
        / np.maximum(np.bincount(visits.station[counted], minlength=size), 1)[:, None]
    )
    entries = np.bincount(visits.station[firsts], minlength=size) / len(firsts)

    # Equal routes get equal sums of random numbers, one for each station at each position.
    position = np.minimum(np.arange(len(visits)) - np.repeat(firsts, lasts - firsts + 1), 999)
    codes = np.random.default_rng(0).integers(2**62, size=(1000, size), dtype=np.uint64)[
        position, visits.station
    ]
    finished = np.flatnonzero(visits.served[lasts] & settled)
    _, examples, counts = np.unique(
        np.add.reduceat(codes, firsts)[finished], return_index=True, return_counts=True
    )
    common = [
        k for k in np.argsort(-counts, kind="stable")[:_MOST_ROUTES] if counts[k] >= 0.01 * len(finished)
    ]
    routes = {
        tuple(visits.station[firsts[case] : lasts[case] + 1].tolist()): int(counts[k])
        for k in common
        for case in [finished[examples[k]]]
    }
    if routes and (most := next(iter(routes.values()))) >= _ALL_ALIKE * len(finished):
        routes = {next(iter(routes)): most}

    def chance(route: tuple[int, ...]) -> float:
        steps = shares[route[:-1], route[1:]].prod() if len(route) > 1 else 1.0
        return float(entries[route[0]] * steps * (1 - shares[route[-1]].sum()))

    total = sum(routes.values())
    if (
        total
        and total >= _NEARLY_ALL * len(finished)
        and (len(routes) == 1 or prefer_fixed or sum(map(chance, routes)) < 0.9)
    ):
        taken = "1 route" if len(routes) == 1 else f"{len(routes)} routes"
        why = f"{total / len(finished):.1%} of the finished cases take {taken}"
        return Routing({route: count / total for route, count in routes.items()}, None, why)
    starts: dict[tuple[int, ...], float] = {
        (k,): share for k, share in enumerate(entries.tolist()) if share >= 0.002
    }
    return Routing(starts, shares, "each next station is drawn by its share in the log, whatever came before")
