"""Warnings about one design of a line: that it is unstable, or that its warm-up is misleading."""

import numpy as np

from deo_dist.models.line.history import History, history
from deo_dist.models.line.sample import LineSample, Path
from deo_dist.models.notes import Unstable, warmup_gap
from deo_dist.words import counted


def design_notes(sample: LineSample, names: list[str], events: History) -> dict[str, str]:
    notes = {"unstable": _overload(sample, names, events), "warm-up": _warmup_gap(sample, events)}
    return {subject: note for subject, note in notes.items() if note}


def _overload(sample: LineSample, names: list[str], events: History) -> str | None:
    """Return a note if jobs arrive at least as fast as the line can serve them."""
    path, layout = events.path, events.layout
    if not (sample.arrivals and (horizon := path.row(0)[-1])):
        return None
    loads = np.array([sample.long_run_load(j) or path.row(j + 1).sum() / horizon for j in range(len(names))])
    j = int(np.argmax(loads / layout.servers))
    stage = f"{names[j]} has a load of {loads[j]:.3g} on {counted(layout.servers[j], 'server')}"
    if loads[j] > layout.servers[j] * (1 + 1e-4):
        return Unstable.because("The line", stage)
    queues = j > 0 or (events.starts[0] > path.row(0)).any()
    if queues and loads[j] > 0.99 * layout.servers[j] and sample.random:
        return Unstable.nearly("The line", stage)
    if (layout.places >= path.jobs).all():
        return None
    # Blocking wastes capacity, so time the line with every job there from the start.
    times = path.times.copy()
    times[path.first[0] : path.first[0] + path.jobs] = 0.0
    rushed = history(Path(times, path.first, path.jobs, path.padding), layout)
    unblocked = max(path.row(j + 1).sum() / layout.servers[j] for j in range(len(names)))
    # Measure until the last job enters, because the time to empty the line says nothing about its capacity.
    if (needed := rushed.starts[0, -1]) > max(horizon, unblocked) * (1 + 1e-9):
        return Unstable.because("The line", f"blocking lets it serve {horizon / needed:.1%} of arrivals")
    return None


def _warmup_gap(sample: LineSample, events: History) -> str | None:
    if not sample.warmup:
        return None
    came = (events.path.row(0) if sample.arrivals else events.starts[0])[sample.warmup :]
    reported = float((events.departures[-1, sample.warmup :] - came).mean())
    by_job = float((events.exits()[sample.warmup :] - came).mean())
    return warmup_gap(reported, by_job)
