"""The network kernel beside Ciw, the line kernel, and queueing theory."""

import math

import ciw
import numpy as np
import pytest
from cases import QUIETLY, STUDIES, changed, exponential
from networks import log_of, measured, network, queue, source, station
from scipy import stats

from deo_dist import Study, load_study, simulate, solve
from deo_dist.models.build import build_model
from deo_dist.problem import Problem


def random_network(seed):
    """All times are replayed. Each seed has one family of features."""
    rng = np.random.default_rng(seed)
    family = ["plain", "priorities", "blocking", "patience", "preempt", "batches"][seed % 6]
    names = [f"s{k}" for k in range(rng.integers(2, 6))]
    stations = []
    for k, name in enumerate(names):
        servers = int(rng.integers(1, 4))
        ahead = names[k + 1 :] if family == "blocking" else names
        shares = rng.dirichlet(np.ones(len(ahead) + 1))[:-1] * (1 if family == "blocking" else 0.7)
        stations.append(station(name, rng.exponential(0.5 * servers, 4000), servers=servers))
        stations[-1] |= {"to": dict(zip(ahead, shares.tolist(), strict=True))}
        if family == "blocking":
            stations[-1]["queue"] = int(rng.integers(0, 3))
        elif family == "preempt":
            stations[-1]["preempt"] = ["resume", "restart"][seed // 6 % 2]
        elif family == "plain" and k == 1:
            stations[-1]["servers"] = "unlimited"
    sources = []
    for k in range(rng.integers(2, 4)):
        route = rng.choice(names, rng.integers(1, 4)).tolist()
        keys = {"priority": int(rng.integers(0, 3))} if family in ("priorities", "preempt") else {}
        keys |= {"patience": rng.uniform(0.2, 1.5)} if family == "patience" else {}
        keys |= {"batch": int(rng.integers(1, 4))} if family == "batches" else {}
        route = sorted(set(route)) if family == "blocking" else route
        sources.append(source(f"c{k}", rng.exponential(2, 60), route, **keys))
    return network(sources, stations)


def in_ciw(study, ours):
    """Ciw draws no routes: each job goes the way that it went in our run, and on if Ciw lets it."""
    table, names = study.network, list(study.network.stations)
    ways = {
        key: [names.index(name) + 1 for name in rows["station"]]
        for key, rows in ours.group_by("class", "job")
    }
    numbers = dict.fromkeys((each.name for each in table.source), 0)

    def way(individual, simulation):
        # Ciw numbers all arrivals together, those that are turned away too.
        return ways[arrived[individual.id_number - 1]][1:]

    arrived = []
    for _, name in sorted(
        (t, s.name) for s in table.source for t in np.cumsum(s.arrivals) for _ in range(s.batch)
    ):
        numbers[name] += 1
        arrived.append((name, numbers[name]))
    services = [iter(each.service.tolist()) for each in table.station]

    class Next(ciw.dists.Distribution):
        def __init__(self, node):
            self.node = node

        def sample(self, t=None, ind=None):
            return next(services[self.node])

    def at_entry(each, value, otherwise=None):
        return [value if name == each.route[0].station else otherwise for name in names]

    ranks = sorted({each.priority for each in table.source})
    fixed, sources = ciw.dists.Deterministic, {each.name: each for each in table.source}
    keys = {
        "arrival_distributions": {
            n: at_entry(s, ciw.dists.Sequential([*s.arrivals, 1e9])) for n, s in sources.items()
        },
        "batching_distributions": {n: at_entry(s, fixed(s.batch), fixed(1)) for n, s in sources.items()},
        "service_distributions": {n: [Next(k) for k in range(len(names))] for n in sources},
        "routing": {n: ciw.routing.ProcessBased(way) for n in sources},
        "number_of_servers": [math.inf if s.servers == "unlimited" else s.servers for s in table.station],
        "queue_capacities": [math.inf if s.queue is None else s.queue for s in table.station],
        "priority_classes": (
            {n: ranks.index(s.priority) for n, s in sources.items()},
            [s.preempt or False for s in table.station],
        ),
    }
    if table.source[0].patience:
        keys["reneging_time_distributions"] = {
            n: [fixed(s.patience)] * len(names) for n, s in sources.items()
        }
    simulation = ciw.Simulation(ciw.create_network(**keys))
    simulation.simulate_until_max_time(1e8)
    outcomes = {"service": "served", "renege": "abandoned", "rejection": "lost"}
    return sorted(
        (
            *arrived[r.id_number - 1],
            r.arrival_date,
            names[r.node - 1],
            outcomes[r.record_type],
            r.service_end_date,
            r.exit_date,
        )
        for r in simulation.get_all_records()
        if r.record_type in outcomes
    )


@pytest.mark.parametrize("seed", range(60))
def test_every_event_equals_ciw(seed):
    study = random_network(seed)
    log = log_of(study)
    ours = sorted(
        log.fill_null(math.nan)
        .select("class", "job", "arrival", "station", "outcome", "end", "departure")
        .rows()
    )
    theirs = in_ciw(study, log)
    assert len(ours) == len(theirs) > 100
    for mine, other in zip(ours, theirs, strict=True):
        assert mine[:2] + mine[3:5] == other[:2] + other[3:5]
        assert [mine[2], *mine[5:]] == pytest.approx([other[2], *other[5:]], rel=1e-9, nan_ok=True)


@pytest.mark.parametrize("seed", range(24))
def test_a_line_written_as_a_network_equals_the_line(seed):
    rng = np.random.default_rng(seed)
    count, sample = int(rng.integers(1, 5)), {"warmup": 40 * (seed % 2)}
    times = rng.exponential(1, (count + 1, 300)) * [[1], *rng.uniform(0.5, 2.5, (count, 1))]
    times = times.round() if seed % 3 == 0 else times
    servers = [{"min": int(least), "max": 6} for least in rng.integers(1, 4, count)]
    places = [None, *(None if rng.random() < 0.2 else int(rng.integers(3)) for _ in range(count))]
    failure = (
        [{"uptime": rng.exponential(9, 300), "repair": rng.exponential(2, 300)}] if seed % 4 == 1 else []
    )
    stages = [{"service": times[j + 1], "servers": servers[j], "failure": failure} for j in range(count)]
    line = {
        "arrivals": times[0],
        "stage": [s | {"buffer_after": places[j + 1]} for j, s in enumerate(stages)],
    }
    stations = [s | {"name": f"s{j + 1}", "queue": places[j]} for j, s in enumerate(stages)]
    as_network = network([source("jobs", times[0], [s["name"] for s in stations])], stations, sample)

    expected, found = simulate(Study(line=line, sample=sample), **QUIETLY), simulate(as_network, **QUIETLY)
    for metric in ("mean_system_time", "throughput"):
        assert found.metrics[metric] == pytest.approx(expected.metrics[metric])
    assert found.metrics["s1.mean_wait"] == pytest.approx(expected.metrics["mean_wait"])
    if not sample["warmup"]:
        for column in ("waiting", "blocking", "utilisation"):
            assert found.stages[column].to_list() == pytest.approx(expected.stages[column].to_list())
    limit = [
        {
            "metric": "mean_system_time",
            "max": 1.15 * times[1:].mean(axis=1).sum() + 1.5 * bool(failure) * count,
        }
    ]
    both = [
        solve(changed(each, constraint=limit), **QUIETLY)
        for each in (Study(line=line, sample=sample), as_network)
    ]
    assert (both[0].status, both[0].cost) == (both[1].status, both[1].cost)


def test_the_gradient_is_the_lines():
    rng = np.random.default_rng(1)
    gaps, sizes = rng.exponential(1, 3000), {"min": 2, "max": 4}
    stages = [{"service": rng.exponential(1.4, 3000), "servers": sizes} for _ in range(3)]
    line = build_model(Study(line={"arrivals": gaps, "stage": [s | {"buffer_after": 1} for s in stages]}))
    stations = [s | {"name": f"s{j}", "queue": 1 if j else None} for j, s in enumerate(stages)]
    net = build_model(network([source("jobs", gaps, ["s0", "s1", "s2"])], stations))
    expected = line.differentiate(np.full(3, 2.0), 0, ["mean_system_time", "mean_wait"])[1]
    assert net.differentiate(np.full(3, 2.0), 0, ["mean_system_time", "s0.mean_wait"])[1] == pytest.approx(
        expected, rel=0.01
    )


@pytest.mark.slow
def test_the_cafe_is_as_jackson_says():
    cafe = load_study(STUDIES / "networks/cafe.toml")
    found = measured(cafe.with_sample(replicates=5), servers=[1, 2, 2])
    waits = [found[f"{name}.mean_wait"] for name in ("cold", "hot", "till")]
    assert waits == pytest.approx([0.428571, 0.378216, 0.666667], rel=0.03)
    assert found["mean_system_time"] == pytest.approx(5.193175, rel=0.01)
    result = solve(cafe, **QUIETLY)
    assert (result.status, list(result.design.values())) == ("optimal", [1, 2, 3])


def test_a_loop_is_as_jackson_says():
    found = measured(queue(1, exponential(0.3), to={"desk": 0.5}))
    assert (found["mean_system_time"], found["desk.throughput"]) == pytest.approx((0.6 / 0.4, 2), rel=0.02)


def test_the_clinic_is_as_pollaczek_and_khinchine_say():
    assert measured(STUDIES / "networks/clinic.toml")["reception.mean_wait"] == pytest.approx(
        0.283333, rel=0.03
    )
    lognormal = {"dist": "lognormal", "mean": 0.6, "sd": 0.9}
    assert measured(queue(1, lognormal))["mean_wait"] == pytest.approx((0.36 + 0.81) / 0.8, rel=0.04)


@pytest.mark.parametrize(("preempt", "urgent"), [(None, 0.0875), ("resume", 0.025)])
def test_priorities_are_as_cobham_says(preempt, urgent):
    sources = [
        source("urgent", exponential(0.5), "desk"),
        source("other", exponential(0.2), "desk", priority=1),
    ]
    found = measured(network(sources, [station("desk", exponential(0.1), preempt=preempt)], {"jobs": 10**6}))
    assert (found["urgent.mean_wait"], found["mean_wait"]) == pytest.approx((urgent, 0.7 / 3), rel=0.03)


def test_erlang_c_b_and_a():
    levels = [{"metric": "desk.wait_level", "within": within, "min": 0} for within in (0, 0.33)]
    sample = {"horizon": 400_000, "warmup_time": 100}
    found = measured(queue(0.3, exponential(3), sample, levels, servers=14))
    assert (found["desk.wait_level_0"], found["desk.wait_level_0.33"]) == pytest.approx(
        (0.826, 0.888), abs=0.006
    )
    assert found["desk.utilisation"] == pytest.approx(10 / 14, rel=0.005)
    blocked = stats.poisson.pmf(12, 10) / stats.poisson.cdf(12, 10)
    assert measured(queue(0.3, 3, sample, servers=12, queue=0))["lost_share"] == pytest.approx(
        blocked, rel=0.02
    )
    found = measured(queue(0.3, exponential(3), sample, patience=exponential(5), servers=14))
    assert found["abandoned_share"] == found["calls.abandoned_share"] == pytest.approx(0.01398, rel=0.04)


def test_two_servers_with_one_place():
    found = measured(queue(1 / 3, exponential(0.25), servers=2, queue=1))
    assert [found[m] for m in ("lost_share", "throughput", "mean_system_time")] == pytest.approx(
        [0.0494, 2.852, 0.2673], rel=0.02
    )


def test_balking_is_a_birth_and_death_chain():
    weights = np.cumprod([1, 0.8, 0.8 * 0.75, 0.8 * 0.5])  # 0 to 3 in the system
    lost = weights @ [0, 0.25, 0.5, 1] / weights.sum()
    assert measured(queue(1, exponential(0.8), balk=[0.25, 0.5, 1]))["lost_share"] == pytest.approx(
        lost, rel=0.02
    )


def test_a_closed_loop_is_as_mean_value_analysis_says():
    stations = [station(name, exponential(1)) for name in "abc"]
    found = measured(network([source("carts", None, list("abc"), cap=4)], stations))
    assert (found["throughput"], found["mean_system_time"]) == pytest.approx((4 / 6, 6), rel=0.01)


def test_machines_that_share_a_repairer_are_as_palm_says():
    failure = [{"uptime": exponential(30), "repair": exponential(10), "repairer": "crew"}]
    sources = [source(f"parts{k}", None, f"m{k}", cap=1) for k in range(3)]
    stations = [station(f"m{k}", 4, failure=failure) for k in range(3)]
    found = measured(network(sources, stations, {"horizon": 1e6}, resource=[{"name": "crew"}]))
    down = np.cumprod([1, 3 / 3, 2 / 3, 1 / 3])
    assert 4 * found["throughput"] == pytest.approx(down @ [3, 2, 1, 0] / down.sum(), rel=0.01)
    assert found["crew.utilisation"] == pytest.approx(1 - 1 / down.sum(), rel=0.01)


def test_a_pool_that_serves_two_queues_is_one_queue():
    sources = [source(name, exponential(0.6), f"{name}_line") for name in ("sales", "help")]
    stations = [
        station(f"{s['name']}_line", exponential(3), servers="unlimited", uses="agents") for s in sources
    ]
    found = measured(
        network(sources, stations, {"jobs": 10**6}, resource=[{"name": "agents", "servers": 14}])
    )
    assert found["mean_wait"] == pytest.approx(0.174 * 3 / 4, rel=0.06)  # Erlang C


def test_nelsons_centre_gives_simpys_waits():
    """The published figures are means of each day's mean, so here the days are not pooled."""
    study = load_study(STUDIES / "networks/treatment-centre.toml")
    problem = Problem(study)
    days = np.array([problem.model.simulate(np.array([problem.bottom], float), r)[0] for r in range(1000)])
    columns = [problem.model.metrics.index(f"{name}.mean_wait") for name in study.network.stations]
    assert days[:, columns].mean(axis=0) == pytest.approx([31.2, 106.2, 28.8, 233.2, 226.9, 20.7], rel=0.07)


@pytest.mark.parametrize(
    ("time", "reference"),
    [
        (exponential(3), stats.expon(scale=3)),
        ({"dist": "gamma", "mean": 2, "sd": 4}, stats.gamma(0.25, scale=8)),
        ({"dist": "triangular", "low": 2, "mode": 3, "high": 6}, stats.triang(0.25, 2, 4)),
    ],
)
def test_the_kernels_draws_are_independent_and_have_their_distribution(time, reference):
    log = log_of(network([source("jobs", 1e-9, "desk")], [station("desk", time, servers="unlimited")]))
    draws = (log["end"] - log["start"]).to_numpy()
    assert (
        stats.kstest(draws[draws > 1e-6], lambda t: 1 - reference.sf(t) / reference.sf(1e-6)).pvalue > 0.001
    )
    assert abs(stats.spearmanr(draws[1:], draws[:-1]).statistic) < 0.012
