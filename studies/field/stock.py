"""Two inventory systems: Koenig and Law's (s, S) policy, and dual sourcing as SimOpt states it."""

import numba
import numpy as np

WARMUP, PERIODS = 100, 3000
DAYS = 1000


@numba.njit(cache=True)
def review(demands, reorder_below, order_up_to):
    """Return each period's cost, and whether the period ends with a shortage.

    Orders arrive immediately, and unmet demand is backlogged.
    """
    level, costs, short = order_up_to, np.zeros(len(demands)), np.zeros(len(demands))
    for period, demand in enumerate(demands):
        if level < reorder_below:
            costs[period] = 32 + 3 * (order_up_to - level)
            level = order_up_to
        level -= demand
        costs[period] += max(level, -5 * level)
        short[period] = level < 0
    return costs, short


def periodic_review(design, seed):
    demands = np.random.default_rng(seed).poisson(25, WARMUP + PERIODS)
    costs, short = review(demands, design["s"], design["S"])
    return {"period_cost": costs[WARMUP:].mean(), "short": short[WARMUP:].mean()}


@numba.njit(cache=True)
def two_suppliers(demands, expedited_level, regular_level):
    """Return the total cost.

    Expedited units cost 110 and arrive immediately. Regular units cost 100 and take two days.
    """
    level, due_today, due_tomorrow, cost = 40.0, 0.0, 0.0, 0.0
    for demand in demands:
        expedited = max(expedited_level - level - due_today, 0)
        level += expedited + due_today
        regular = max(regular_level - level - due_tomorrow, 0)
        due_today, due_tomorrow = due_tomorrow, regular
        level -= demand
        cost += 110 * expedited + 100 * regular + max(5 * level, -495 * level)
    return cost


def dual_sourcing(design, seed):
    demands = np.random.default_rng(seed).normal(30, 10, DAYS).clip(0).round()
    return {"daily_cost": two_suppliers(demands, design["expedited"], design["regular"]) / DAYS}
