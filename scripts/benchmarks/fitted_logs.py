"""Whether a study that agrees with its log gives a design that suits the true system."""

import itertools
from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl
from benchmarks.known_systems import CALENDARS, DAY, KINDS, TRAPS, log_of, random_system, true_network
from benchmarks.measuring import say, section

from deo_dist import InputError, Study, fit, load_study, solve
from deo_dist.models.notes import WithinFitError
from deo_dist.problem import Problem
from deo_dist.study.parts import Rates
from deo_dist.study.sampling import source

TRUE_JOBS = 400_000
SIGMAS = 4  # of the sampling error
MOST_SIMULATIONS = 100  # only the searches that have no proof need so many
MOST_TO_CONFIRM = 400


def kinds(count):
    """A tenth are traps."""
    sound, traps = itertools.cycle(KINDS), itertools.cycle(TRAPS)
    return [next(traps if k % 10 == 9 else sound) for k in range(count)]


def true_name(name):
    """A log with one station and no name for it has `service`."""
    return name.replace("service ", "").replace("service", "intake")


def true_problem(system, fitted):
    """The true system, with the fitted study's targets and blocks of hours. Any crew may have 1 to 60."""
    network, table = true_network(system), fitted.table()
    shifts = {true_name(s["name"]): s["shift"] for s in table.get("network", {}).get("station", [])}
    for station in network["station"]:
        if blocks := shifts.get(station["name"]):
            network["cycle"] = table["network"]["cycle"]
            station["shift"] = [b | {"servers": b["servers"] | {"min": 1, "max": 60}} for b in blocks]
        else:
            station.setdefault("servers", {"max": 60})
    days = max(round(TRUE_JOBS / 60 / sum(system.rates)), 3000 * bool(system.busyness))
    return Problem(Study(network=network, constraint=table["constraint"], sample={"horizon": days * DAY}))


def judged(system, fitted, design, *, with_cost=True):
    """The share by which the design truly misses its worst limit; and if it costs over 110% of the least."""
    problem = true_problem(system, fitted)
    by_name = {true_name(name): value for name, value in design.items()}
    if by_name.keys() != {decision.name for decision in problem.decisions}:
        return np.inf, True
    chosen = tuple(by_name[decision.name] for decision in problem.decisions)

    def miss(each):
        metrics = problem.outcome(each, problem.model.simulate(np.array([each], float), 0)).metrics
        return max(metrics[limit.metric] / limit.value - 1 for limit in problem.limits)

    if not with_cost:
        return miss(chosen), None
    most = problem.cost(chosen) / 1.1 - 1e-9
    nearby = itertools.product(*(range(max(value - 3, 1), value + 3) for value in chosen))
    cheaper = np.array([each for each in nearby if problem.cost(each) < most]).reshape(-1, len(chosen))
    largest = [each for each in cheaper if (cheaper >= each).all(axis=1).sum() == 1]
    loads = {t.skills[0]: system.rates[12] * system.means[t.skills[0]] / t.batch for t in system.teams}
    separate = len(loads) == len(system.teams) > 1 and len(system.kinds) == 1
    stable = [each for each in largest if not separate or (each > list(loads.values())).all()]
    return miss(chosen), any(miss(tuple(each.tolist())) <= 0 for each in stable)


@section
def fitted_logs(options):
    """100 logs of random systems, from the first of --seeds on; each is fitted, solved and confirmed"""
    counts = Counter()
    for seed, kind in enumerate(kinds(100), options.seeds[0]):
        if options.problems and kind not in options.problems:
            continue
        rng = np.random.default_rng(seed)
        system = random_system(kind, rng)
        log_of(system, rng).write_csv(log := Path(f"log-{seed}.csv"))
        try:
            found = fit(log, ranges=True, workers=0, track=False)
        except InputError as error:
            say(seed=seed, kind=kind, refused=error)
            counts["refused"] += 1
            continue
        counts[found.verdict] += 1
        if found.verdict != "agrees":
            say(
                seed=seed,
                kind=kind,
                verdict=found.verdict,
                why=(found.disagreements + found.lacking)[0][:120],
            )
            continue
        result = solve(found.study, max_simulations=MOST_SIMULATIONS, workers=0, track=False)
        design = result.design
        missed, too_dear = judged(system, load_study(found.study), design) if design else (np.inf, True)
        warned = result.verdict != "meets" or any(isinstance(note, WithinFitError) for note in result.notes)
        safe = solve(found.study, confidence=0.95, max_simulations=MOST_TO_CONFIRM, workers=0, track=False)
        safe_miss = (
            judged(system, load_study(found.study), safe.design, with_cost=False)[0] if safe.design else None
        )
        say(
            seed=seed,
            kind=kind,
            costs=[result.cost, safe.cost, safe.confirmation["bound"]],
            confirmed_missed=safe_miss,
            confirming=safe.seconds["total"],
            spread=load_study(found.study).fit.spread,
            warned=warned,
            layout=system.layout,
            design=list((design or {}).values()),
            search=result.seconds["search"],
            missed=missed,
            too_dear=too_dear,
        )
        counts.update(
            confirmed=int(safe_miss is not None),
            confirmed_and_meets=int(safe_miss is not None and safe_miss <= 0),
            traps_that_agree=kind in TRAPS,
            right=int(missed <= 0 and not too_dear),
            misses=int(missed > 0),
            misses_by_over_5_percent=int(missed > 0.05),
            too_dear=int(too_dear),
            warned=int(warned),
            misses_without_warning=int(missed > 0 and not warned),
        )
    say(**{name.replace(" ", "_"): int(count) for name, count in counts.items()})


def weekly_demand(path):
    """The arrivals that a fitted study expects in each hour of the week."""
    study, demand = load_study(path), np.zeros(168)
    for arrivals in [study.line.arrivals] if study.line else [each.arrivals for each in study.network.source]:
        if isinstance(arrivals, Rates):
            demand += 60 * np.resize(arrivals.rates, 168)
        elif getattr(arrivals, "rate", None):
            demand += np.resize(pl.read_csv(arrivals.file)["arrivals"].to_numpy(), 168)
        else:
            demand += 60 / source("arrivals", arrivals, study).moment(1)
    return demand


def errors_of(system, found):
    """By how many sampling errors the fit is off: in all demand, in its worst hour, and in a service time."""
    true = 60 * np.outer([1] * 5 + [not system.closed_weekend] * 2, system.rates)
    demand, weeks = weekly_demand(found.study).reshape(7, 24), found.cases / true.sum()
    by_days = system.busyness**2 / (weeks * true.any(axis=1).sum())
    hours = true.sum(axis=0)
    by_hour = (demand.sum(axis=0) - hours) / np.sqrt((hours + 1) / weeks + by_days * hours**2)
    study, services = load_study(found.study), []
    rows = {(row["station"], row["measure"]): row["simulated"] for row in found.by_station}
    for name in (name for name, measure in rows if measure == "service"):
        fitted, count = rows[name, "service"], rows[name, "visits"] / max(t.batch for t in system.teams)
        if system.pauses:  # a simulated log has pauses too, so the study's own time is taken
            [station] = study.network.station if study.network else study.line.stages.values()
            fitted = source("service", station.service, study).moment(1)
        spread = system.spread + np.std([kind.factor for kind in system.kinds.values()])
        services.append((fitted / system.means[true_name(name)] - 1) * np.sqrt(count) / spread)
    whole = (demand.sum() / true.sum() - 1) / np.sqrt(1 / found.cases + by_days)
    return {"demand": abs(whole), "hour": np.abs(by_hour).max(), "service": np.abs(services).max()}


@section
def calendar_logs(options):
    """90 sound logs, 54 of them with holidays, gaps, zones, pauses or durations; how far off each fit is"""
    counts = Counter()
    for seed, kind in enumerate(3 * (3 * CALENDARS + KINDS), options.seeds[0]):
        if options.problems and kind not in options.problems:
            continue
        rng = np.random.default_rng(seed)
        system = random_system(kind, rng)
        log_of(system, rng).write_csv(log := Path(f"log-{seed}.csv"))
        found = fit(log, workers=0, track=False, time_unit="minutes")
        errors, agrees = errors_of(system, found), found.verdict == "agrees"
        why = "".join((found.disagreements + found.lacking)[:1])[:120]
        say(seed=seed, kind=kind, verdict=found.verdict, **errors, why=why)
        counts.update(
            logs=1,
            agree=int(agrees),
            calendar_logs_that_agree=int(agrees and kind in CALENDARS),
            agree_but_are_off=int(agrees and max(errors.values()) > SIGMAS),
        )
    say(**counts)
