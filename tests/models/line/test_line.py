import math

import ciw
import numpy as np
import pytest
from cases import QUIETLY, exponential

from deo_dist import Study, simulate
from deo_dist.models.build import build_model
from deo_dist.models.capabilities import Differentiable
from deo_dist.models.line.program import add_events
from deo_dist.numerics.milp import Program

NOTHING = np.empty(0)


def random_line(seed, *, ties=False, blocking="after", least_buffer=0, most_servers=4, jobs=120, **sample):
    rng = np.random.default_rng(seed)

    def times(mean):
        return rng.integers(0, 2 * mean + 1, jobs).astype(float) if ties else rng.exponential(mean, jobs)

    stages = []
    for _ in range(rng.integers(1, 6)):
        servers = int(rng.integers(1, most_servers + 1))
        stage = {"service": times(servers), "servers": {"min": servers, "max": servers + 3}}
        if rng.random() < 0.85:
            places = int(rng.integers(least_buffer, least_buffer + 3))
            stage["buffer_after"] = {"min": places, "max": places + 3}
        stages.append(stage)
    study = Study(line={"arrivals": times(1), "stage": stages, "blocking": blocking}, sample=sample)
    model = build_model(study)
    return study, model, np.array([decision.low for decision in model.decisions], float)


def ciw_records(study):
    stages = list(study.line.stages.values())
    count = len(stages)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*study.line.arrivals, 1e12])] + [None] * (count - 1),
        service_distributions=[ciw.dists.Sequential(list(stage.service)) for stage in stages],
        number_of_servers=[stage.servers.min for stage in stages],
        queue_capacities=[math.inf]
        + [s.buffer_after.min if s.buffer_after else math.inf for s in stages[:-1]],
        routing=np.eye(count, k=1).tolist(),
    )
    ciw.seed(0)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(1e9)
    records = simulation.get_all_records()
    return [[record for record in records if record.node == j + 1] for j in range(count)]


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_every_event_time_equals_ciw(seed, ties):
    study, model, design = random_line(seed, ties=ties, most_servers=1 if seed % 5 == 0 else 4)
    nodes, events = ciw_records(study), model.history(design, 0)
    for records, starts, departures in zip(nodes, events.starts, events.departures, strict=True):
        assert starts == pytest.approx(sorted(r.service_start_date for r in records), abs=1e-9, rel=0)
        assert departures == pytest.approx(sorted(r.exit_date for r in records), abs=1e-9, rel=0)

    left, arrived = [r.exit_date for r in nodes[-1]], [r.arrival_date for r in nodes[0]]
    expected = [
        np.mean(left) - np.mean(arrived),
        len(left) / max(left),
        np.mean([r.waiting_time for r in nodes[0]]),
    ]
    assert model.simulate(design[None], 0)[0] == pytest.approx(expected, abs=1e-9, rel=0)
    for row, records in zip(model.describe(design, 0).tables["by_stage"], nodes, strict=True):
        assert row["waiting"] == pytest.approx(np.mean([r.waiting_time for r in records]), abs=1e-9)
        assert row["blocking"] == pytest.approx(np.mean([r.time_blocked for r in records]), abs=1e-9)
        assert row["utilisation"] == pytest.approx(
            sum(r.service_time for r in records) / max(left) / row["servers"]
        )


@pytest.mark.parametrize("blocking", ["after", "before"])
@pytest.mark.parametrize("seed", range(10))
def test_a_result_does_not_depend_on_how_it_was_run(seed, blocking):
    _, model, bottom = random_line(seed, blocking=blocking, warmup=seed, least_buffer=6 * (seed % 2))
    designs = bottom + np.random.default_rng(seed).integers(0, 4, (7, len(bottom)))
    together = model.simulate(designs, 0)
    for design, values in zip(designs, together, strict=True):
        assert (model.simulate(design[None], 0)[0] == values).all()
        if model.offers(Differentiable):
            assert (model.differentiate(design, 0, ["throughput"])[0] == values).all()


@pytest.mark.parametrize("blocking", ["after", "before"])
@pytest.mark.parametrize("seed", range(20))
def test_every_departure_is_monotone_in_servers_and_buffers(seed, blocking):
    _, model, design = random_line(seed, ties=seed % 2, blocking=blocking)
    before = model.history(design, 0).departures
    for step in np.eye(len(design)):
        assert (model.history(design + step, 0).departures <= before).all()


@pytest.mark.parametrize("blocking", ["after", "before"])
@pytest.mark.parametrize("seed", range(12))
def test_event_times_equal_the_linear_program(seed, blocking):
    _, model, design = random_line(seed, blocking=blocking, most_servers=1 + 3 * (seed % 2))
    run, program = model.history(design, 0), Program()
    events = add_events(program, run.path, run.layout, run.sources if seed % 2 else None)
    program.set_costs(np.concatenate([events.starts, events.departures]).ravel(), 1)
    values = program.solve().values
    assert values[events.departures] == pytest.approx(run.departures, abs=1e-7)
    assert values[events.starts] == pytest.approx(run.starts, abs=1e-7)


@pytest.mark.parametrize("metric", ["mean_system_time", "throughput"])
@pytest.mark.parametrize("seed", range(12))
def test_flows_equal_the_duals_of_the_linear_program(seed, metric):
    # With no waiting place two arcs are tight at once, and the duals are not unique.
    blocking = "before" if seed % 3 == 0 else "after"
    _, model, design = random_line(
        seed, least_buffer=1, blocking=blocking, most_servers=2 if seed % 3 == 0 else 4
    )
    run, program = model.history(design, 0), Program()
    events = add_events(program, run.path, run.layout, run.sources)
    last, jobs = events.departures[-1], run.path.jobs
    if metric == "throughput":
        program.set_costs(last[-1:], 1)
        factor = -jobs / run.departures[-1, -1] ** 2
    else:
        program.set_costs(last, 1)
        factor = 1 / jobs
    program.solve()
    duals = factor * program.duals()
    queued, blocked = model.flows(design, 0, [metric])[1][metric]
    assert queued == pytest.approx([duals[rows].sum() for rows in events.server_rows], abs=1e-9)
    assert blocked[:-1] == pytest.approx([duals[rows].sum() for rows in events.blocking_rows], abs=1e-9)


@pytest.mark.parametrize(("agents", "chance_of_waiting"), [(14, 0.174), (15, 0.102)])
def test_erlang_c(agents, chance_of_waiting):
    line = {"arrivals": exponential(0.3), "stage": [{"service": exponential(3), "servers": agents}]}
    model = build_model(Study(line=line, sample={"jobs": 2_000_000}))
    run = model.history(NOTHING, 0)
    assert (run.starts[0] > run.path.row(0)).mean() == pytest.approx(chance_of_waiting, abs=0.005)
    system_time, _, wait = model.simulate(NOTHING[None], 0)[0]
    assert wait == pytest.approx(chance_of_waiting * 3 / (agents - 10), rel=0.05)
    assert system_time == pytest.approx(3 + wait, rel=0.005)


def test_one_job_an_hour_for_a_day():
    result = simulate(Study(line={"arrivals": 1, "stage": [{"service": 1}]}, sample={"jobs": 24}), **QUIETLY)
    assert result.metrics == {"mean_system_time": 1, "throughput": 24 / 25, "mean_wait": 0}
    assert result.notes == []


def test_two_servers_finish_at_once_while_a_job_is_blocked():
    stages = [{"service": 1, "servers": 3, "buffer_after": 0}, {"service": 2, "servers": 2}]
    model = build_model(Study(line={"arrivals": 0, "stage": stages}, sample={"jobs": 3}))
    assert model.history(NOTHING, 0).departures.tolist() == [[1, 1, 3], [3, 3, 5]]


def test_times_of_zero():
    result = simulate(Study(line={"arrivals": 0, "stage": [{"service": 0}]}, sample={"jobs": 5}), **QUIETLY)
    assert result.metrics["mean_system_time"] == 0


def test_the_warm_up_is_left_out():
    line = {"arrivals": 1, "stage": [{"service": [5, 1, 1, 1]}]}  # departures at 6, 7, 8, 9
    metrics = simulate(Study(line=line, sample={"warmup": 2}), **QUIETLY).metrics
    assert metrics == {"mean_system_time": 5, "throughput": 1, "mean_wait": 4}


@pytest.mark.parametrize(
    ("stages", "cause"),
    [
        ([{"service": exponential(15.9), "servers": 14}], "on 14 server"),
        ([{"count": 3, "service": exponential(0.8), "buffer_after": 0}], "blocking"),
    ],
)
def test_an_overloaded_line_is_called_unstable(stages, cause):
    [note] = simulate(Study(line={"arrivals": exponential(1), "stage": stages}), **QUIETLY).notes
    assert "unstable" in note and cause in note
