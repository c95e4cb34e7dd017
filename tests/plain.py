"""A line simulated the plain way, job by job on a clock, and optimised by brute force.

It uses nothing of the product. Its studies replay lists, so both see the same times.
"""

import itertools
import math

import numpy as np


def simulate_line(gaps, services, servers, places, before=False):
    """When each job first starts, and when jobs leave, each in its own order. `gaps` None never starves."""
    stages, jobs = len(services), len(services[0])
    arrivals = [0.0] * jobs if gaps is None else list(itertools.accumulate(gaps))
    queued, finishing, done, begun = [0] * stages, [[] for _ in services], [0] * stages, [0] * stages
    entered, left, now, arrived = [], [], 0.0, 0

    def has_room(j, also=0):
        if j + 1 == stages or places[j] is None:
            return True
        present = queued[j + 1] + len(finishing[j + 1]) + done[j + 1]
        return present + also < places[j] + servers[j + 1]

    while len(left) < jobs:
        before_step = arrived, sum(begun), len(left), sum(done), sum(queued), sum(map(len, finishing))
        if arrived < jobs and arrivals[arrived] <= now:
            arrived, queued[0] = arrived + 1, queued[0] + 1
        for j in range(stages):
            if finishing[j] and min(finishing[j]) <= now:
                finishing[j].remove(min(finishing[j]))
                done[j] += 1
            if done[j] and (before or has_room(j)):
                done[j] -= 1
                if j + 1 < stages:
                    queued[j + 1] += 1
                else:
                    left.append(now)
            busy = len(finishing[j]) + done[j]
            if queued[j] and busy < servers[j] and (not before or has_room(j, busy)):
                queued[j] -= 1
                finishing[j].append(now + services[j][begun[j]])
                begun[j] += 1
                entered += [now] * (j == 0)
        if before_step == (arrived, sum(begun), len(left), sum(done), sum(queued), sum(map(len, finishing))):
            now = min([*itertools.chain(*finishing), *arrivals[arrived : arrived + 1]])
    return np.array(arrivals), np.array(entered), np.array(left)


def line_metrics(gaps, services, servers, places, before=False, warmup=0):
    arrivals, entered, left = simulate_line(gaps, services, servers, places, before)
    came = entered if gaps is None else arrivals
    return {
        "mean_system_time": (left - came)[warmup:].mean(),
        "mean_wait": (entered - came)[warmup:].mean(),
        "throughput": (len(left) - warmup) / (left[-1] - (left[warmup - 1] if warmup else 0)),
    }


def with_repairs(work, uptimes, repairs):
    """Service times, each lengthened by the failures that fall within it in working time."""
    times, ends = list(work), list(itertools.accumulate(work))
    for moment, repair in zip(itertools.accumulate(uptimes), repairs, strict=False):
        if moment < ends[-1]:
            times[next(i for i, end in enumerate(ends) if end > moment)] += repair
    return times


def between(values, share):
    """A limit about so far up `values`, and clear of them all, so that rounding decides nothing."""
    levels = np.unique(np.round(np.array(values) / (max(values) or 1), 7)) * (max(values) or 1)
    k = min(int(share * len(levels)), len(levels) - 1)
    return float((levels[k] + levels[k + 1]) / 2 if k + 1 < len(levels) else levels[k] * 1.01 + 1e-3)


def best_value(tried, limits, maximize=None, budget=math.inf):
    """Of (cost, metrics) pairs: the least cost, or the most of a metric, or None if none is feasible."""
    feasible = [
        (cost, metrics)
        for cost, metrics in tried
        if cost <= budget
        and all(k.get("min", -math.inf) <= metrics[k["metric"]] <= k.get("max", math.inf) for k in limits)
    ]
    if maximize:
        return max((metrics[maximize] for _, metrics in feasible), default=None)
    return min((cost for cost, _ in feasible), default=None)
