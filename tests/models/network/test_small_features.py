"""Units, retries, a batch's wait, scrap, balking at a batch and the limits on size, against exact answers."""

import numpy as np
import pytest
from cases import QUIETLY, exponential
from networks import log_of, measured, network, rows, source, station

from deo_dist import InputError, Study, solve
from deo_dist.problem import Problem


def test_taking_two_of_six_at_once_is_a_queue_with_three_servers():
    lifts = source(
        "lifts", exponential(5), [{"take": "porter", "units": 2}, "lift", {"free": "porter"}, "lift"]
    )
    stations = [station("lift", exponential(10), servers="unlimited")]
    for porters in (6, 7):
        study = network(
            [lifts], stations, {"jobs": 300_000}, resource=[{"name": "porter", "servers": porters}]
        )
        found = measured(study)
        assert found["mean_wait"] == pytest.approx(40 / 9, rel=0.06)  # Erlang C
        assert found["porter.utilisation"] == pytest.approx(4 / porters, rel=0.02)


def test_nobody_overtakes_a_job_that_waits_for_several_units():
    sources = [
        source(name, [at, 99], [{"take": "crane", "units": units}, "yard"])
        for name, at, units in (("first", 0, 1), ("large", 1, 2), ("small", 2, 1))
    ]
    study = network(
        sources, [station("yard", 5, servers=3)], {"horizon": 50}, resource=[{"name": "crane", "servers": 2}]
    )
    assert log_of(study).filter(station="yard")["start"].to_list() == [0, 5, 10]


def test_retries_match_the_markov_chain_of_an_orbit():
    arrival, service, patience, share, back, size = 1.2, 1.0, 2.0, 0.6, 0.5, 30
    rates = np.zeros((size, size, size, size))  # from and to (present, away)
    for n in range(size):
        for away in range(size):
            leaving = max(n - 1, 0) * patience
            moves = [(1, 0, arrival), (1, -1, away * back), (-1, 1, leaving * share)]
            for dn, da, rate in [*moves, (-1, 0, service * (n > 0) + leaving * (1 - share))]:
                if 0 <= n + dn < size and 0 <= away + da < size:
                    rates[n, away, n + dn, away + da] = rate
    generator = rates.reshape(size**2, -1) - np.diag(rates.sum(axis=(2, 3)).ravel())
    generator[:, 0] = 1
    chances = np.linalg.solve(generator.T, np.eye(size**2)[0]).reshape(size, size)
    abandoning = patience * chances.sum(axis=1) @ np.maximum(np.arange(size) - 1, 0)

    retry = {"share": share, "after": exponential(1 / back)}
    calls = source("calls", exponential(1 / arrival), "desk", patience=exponential(1 / patience), retry=retry)
    found = measured(network([calls], [station("desk", exponential(1 / service))], {"jobs": 400_000}))
    assert found["abandoned_share"] == pytest.approx(abandoning / (arrival + share * abandoning), rel=0.01)


def test_a_retry_needs_a_patience():
    with pytest.raises(InputError, match="retry, which needs"):
        network([source("calls", 1, "desk", retry={"share": 0.5, "after": 1})], [station("desk", 1)])


def test_a_short_batch_starts_when_its_oldest_job_has_waited_long_enough():
    oven = station("oven", 2, batch={"least": 3, "most": 3, "wait": 7})
    study = network([source("parts", [1, 2, 20, 1, 1, 30], "oven")], [oven], {"jobs": 6})
    assert rows(study, "start") == [(8,), (8,), (25,), (25,), (25,), (62,)]


@pytest.mark.parametrize(
    ("keys", "lost"),
    [
        ({"batch": {"most": 5}, "balk": [1]}, 0),
        ({"batch": {"most": 3}, "balk": [1]}, 2),
        ({"batch": {"most": 3}, "balk": [0, 1]}, 1),
        ({"order": "last", "balk": [0, 1]}, 3),
    ],
)
def test_jobs_that_are_about_to_start_make_nobody_balk(keys, lost):
    study = network([source("parties", 10, "van", batch=5)], [station("van", 1, **keys)], {"jobs": 50})
    assert measured(study)["lost_share"] == lost / 5


def test_scrap_leaves_after_its_service_and_is_no_throughput():
    stages = [{"service": exponential(0.5), "scrap": 0.2}, {"service": exponential(0.5), "scrap": 0.25}]
    found = measured(Study(line={"arrivals": exponential(1), "stage": stages}, sample={"jobs": 300_000}))
    expected = {"throughput": 0.6, "scrapped_share": 0.4, "s1.scrapped_share": 0.2, "s1.throughput": 0.8}
    expected |= {"s1.utilisation": 0.5, "s2.utilisation": 0.4, "mean_system_time": 1 + 1 / 1.2}  # two M/M/1
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("own", "keys"),
    [
        ({}, {"scrap": 0.1}),
        ({}, {"batch": {"least": 2, "most": 2, "wait": 1}}),
        ({"patience": 9, "retry": {"share": 0.5, "after": 1}}, {}),
    ],
)
def test_the_new_features_prove_nothing(own, keys):
    stations = [station("desk", exponential(2), servers={"max": 9}, **keys)]
    study = network(
        [source("calls", exponential(1), "desk", **own)],
        stations,
        {"jobs": 200},
        [{"metric": "mean_wait", "max": 1}],
    )
    assert not Problem(study).provable and solve(study, **QUIETLY).feasible


def test_an_overloaded_fork_needs_rows_only_for_the_jobs_inside():
    study = network(
        [source("orders", 1, [{"fork": [["pick"]] * 12}])], [station("pick", 1)], {"jobs": 20_000}
    )
    model = Problem(study).model
    run = model._run(np.empty(0), 0)
    assert run.clock["exits"] == 20_000 and len(run.jobs) < 2.1 * 13 * 20_000


@pytest.mark.parametrize(("busyness", "sample"), [(1e-13, {"jobs": 100}), (1e13, {"horizon": 50})])
def test_busyness_counts_towards_the_limit_on_events(busyness, sample):
    arrivals = {"rates": [2, 1], "period": 5, "busyness": busyness}
    with pytest.raises(InputError, match="events, which is the limit"):
        Problem(network([source("calls", arrivals, "desk")], [station("desk", 0.1)], sample))
