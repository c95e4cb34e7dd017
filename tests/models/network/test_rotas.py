"""Weekdays, breaks, alternatives, shrinkage and the end of a shift, against answers worked out by hand."""

import itertools

import numpy as np
import pytest
from cases import QUIETLY, changed, exponential
from networks import measured, network, queue, rows, source, station

from deo_dist import InputError, Study, simulate, solve, verify
from deo_dist.problem import Problem

HOUR, DAY = 60, 1440


def week(shifts, arrivals=None, constraint=(), sample=None, cycle=None, **keys):
    return Study(
        time_unit="minutes",
        network={
            "source": [source("calls", arrivals or exponential(30), "desk")],
            "station": [station("desk", keys.pop("service", 1), shift=shifts, **keys)],
        }
        | ({"cycle": cycle} if cycle else {}),
        sample=sample or {"horizon": "7 days"},
        constraint=constraint,
    )


def on_duty(study, design=None):
    """Return the number on duty in each hour of the week."""
    hourly = changed(study, constraint=[{"metric": "mean_wait", "max": 1, "each": HOUR}])
    return np.reshape([row["on_duty"] for row in simulate(hourly, design, **QUIETLY).by_window], (7, 24))


def test_the_same_people_work_on_each_day_except_in_their_breaks():
    night = {"name": "night", "start": "22:00", "length": "8 h", "days": ["fri", "Sun"], "servers": 3}
    found = on_duty(week([night | {"breaks": [{"after": "3 h", "length": "30 min"}]}]))
    expected = np.zeros(168)
    for start in (4 * 24 + 22, 6 * 24 + 22):
        expected[np.arange(start, start + 8) % 168] = [3, 3, 3, 1.5, 3, 3, 3, 3]
    assert found.ravel() == pytest.approx(expected)


def test_a_start_can_name_its_weekday():
    found = on_duty(week([{"name": "one", "start": "wed 07:00", "length": "2 h", "servers": 2}]))
    assert np.argwhere(found).tolist() == [[2, 7], [2, 8]]


def test_each_alternative_is_a_decision_with_a_readable_name():
    shift = {"name": "full", "start": ["07:00", "08:30"], "length": "8 h", "servers": {"max": 5}}
    breaks = [{"after": ["3 h", "4 h"], "length": 30}]

    def names(**keys):
        return [
            decision.name
            for decision in Problem(week([shift | keys], cycle=keys.pop("cycle", 7 * DAY))).decisions
        ]

    assert names(days=["mon"]) == ["desk.full_0700", "desk.full_0830"]
    assert names(start=["mon 07:00", "sat 09:00"]) == ["desk.full_mon_0700", "desk.full_sat_0900"]
    assert names(days=["mon"], start="07:00", breaks=breaks) == ["desk.full_break1000", "desk.full_break1100"]
    assert len(names(days=5, breaks=breaks)) == 28
    found = on_duty(week([shift | {"days": 3}]), {"desk.full_sat_0700": 4})
    assert found[:, 7].tolist() == [4, 0, 0, 0, 0, 4, 4] and found.sum() == 4 * 3 * 8


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start": [0, 60], "servers": 2}, "servers must be a range"),
        ({"start": [0, 60], "servers": {"max": 4, "owned": 1}}, "cannot have `owned`"),
        ({"start": [0, 0]}, "'full_0000' twice"),
        ({"start": "tue 07:00"}, "a time of day"),
        ({"days": ["mon", "mon"]}, "a day twice"),
        ({"days": ["monday"]}, "'mon', 'tue'"),
        ({"breaks": [{"after": 470, "length": 30}]}, "the shift ends"),
        ({"breaks": [{"after": [60, 200], "length": 30}, {"after": 210, "length": 30}]}, "next break"),
    ],
)
def test_a_shift_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        week([{"name": "full", "start": 0, "length": 480, "days": ["mon"], "servers": {"max": 4}} | keys])


def test_days_need_a_week():
    with pytest.raises(InputError, match="a week of 10080 minutes"):
        week([{"name": "full", "start": 0, "length": 60, "days": ["mon"]}], cycle=DAY)


@pytest.mark.slow
def test_shrinkage_turns_the_fourteen_agents_of_erlang_c_into_twenty():
    target = [{"metric": "wait_level", "within": 1 / 3, "min": 0.85}]  # 13 reach 79.6%, and 14 reach 88.8%
    study = queue(
        0.3, exponential(3), {"jobs": 100_000}, target, servers={"min": 1, "max": 40}, shrinkage=0.3
    )
    result = solve(study, **QUIETLY)
    assert (result.status, result.cost) == ("optimal", 20) and verify(result, workers=0).valid
    assert (result.by_stage[0]["servers"], result.by_stage[0]["on_duty"]) == (20, 14)


def test_a_rota_with_days_breaks_shrinkage_and_a_headcount_is_proven():
    shifts = [
        {"name": "full", "start": [0, 120], "length": 240, "days": 7, "servers": {"max": 6, "cost": 4}}
        | {"breaks": [{"after": 90, "length": 30}]},
        {"name": "part", "start": 60, "length": 120, "days": 7, "servers": {"max": 6, "cost": 3}},
    ]
    limits = [
        {"metric": "desk.wait_level", "within": 5, "min": 0.8, "each": DAY},
        {"sum": {"desk.full*": 1}, "max": 8},
    ]
    study = week(
        shifts, {"rates": [0.3] + [0] * 3, "period": 360}, limits, service=exponential(5), shrinkage=0.2
    )
    problem, result = Problem(study), solve(study, **QUIETLY)
    designs = [x for x in itertools.product(range(7), repeat=3) if x[0] + x[1] <= 8]
    columns = [k for k, name in enumerate(problem.model.metrics) if "@" in name]
    levels = problem.model.simulate(np.array(designs, float), 0)[:, columns].min(axis=1)
    best = min(4 * (x[0] + x[1]) + 3 * x[2] for x, level in zip(designs, levels, strict=True) if level >= 0.8)
    assert (result.status, result.cost) == ("optimal", best) and verify(result, workers=0).valid
    assert not any("assumes nothing" in note for note in result.notes)


def workshop(arrivals, services, **keys):
    shifts = [{"name": "day", "start": 0, "length": 8}, {"name": "morning", "start": 0, "length": 4}]
    stations = [station("bench", services, shift=shifts, **keys)]
    return network([source("jobs", arrivals, "bench")], stations, {"jobs": len(arrivals)}, cycle=24)


def test_work_that_is_paused_goes_on_first_when_somebody_is_free():
    # The second job starts last, so it is paused at 4 with 3 left. It goes on at 6, and is paused again at 8.
    study = workshop([0, 1, 1], [6, 6, 1], at_shift_end="pause")
    assert rows(study, "job", "start", "end") == [(1, 0, 6), (2, 1, 25), (3, 24, 25)]
    assert measured(study)["bench.overtime"] == 0
    assert rows(workshop([0, 0], [8, 4], at_shift_end="pause"), "job", "end") == [(2, 4), (1, 8)]


def test_overtime_is_the_work_beyond_the_number_on_duty():
    # Two work from 4 to 7 with one on duty, and one works from 8 to 10 with none.
    study = workshop([0, 1], [10, 6])
    result = simulate(study, **QUIETLY)
    assert result.metrics["bench.overtime"] == 3 + 2
    assert any("unpaid overtime" in note for note in result.notes)
    limited = simulate(changed(study, constraint=[{"metric": "bench.overtime", "max": 4}]), **QUIETLY)
    assert (limited.metrics["bench.overtime"], limited.feasible, limited.notes) == (5, False, [])


def theatre(**keys):
    """A cycle of 6 hours brings 14 hours of work, in services that are longer than a shift."""
    shifts = [
        {"name": "h", "start": [0, 120, 240], "length": 120, "servers": {"min": 1, "max": 8, "cost": 2}}
    ]
    stations = [station("theatre", {"dist": "uniform", "low": 180, "high": 240}, shift=shifts, **keys)]
    target = [{"metric": "theatre.mean_wait", "max": 500}]
    return network(
        [source("cases", exponential(90), "theatre")], stations, {"horizon": 72_000}, target, cycle=360
    )


def test_a_rota_that_rests_on_overtime_says_so_first_and_is_not_called_unstable():
    result = solve(theatre(), **QUIETLY)
    assert result.cost < 14 and "unpaid overtime" in str(result) and verify(result, workers=0).valid
    assert not any("unstable" in note for note in result.notes)
    assert solve(theatre(at_shift_end="pause"), **QUIETLY).cost >= 14
    overloaded = simulate(theatre(), **QUIETLY)
    assert any("unstable" in note for note in overloaded.notes)


def test_overtime_can_be_limited_or_priced():
    study = theatre()
    problem = Problem(
        limited := changed(study, constraint=[*study.constraint, {"metric": "theatre.overtime", "max": 20}])
    )
    designs = np.array(list(itertools.product(range(1, 9), repeat=3)), float)
    values = dict(zip(problem.model.metrics, problem.model.simulate(designs, 0).T, strict=True))
    costs, overtime, is_quick = (
        2 * designs.sum(axis=1),
        values["theatre.overtime"],
        values["theatre.mean_wait"] <= 500,
    )
    assert solve(limited, **QUIETLY).cost == costs[is_quick & (overtime <= 20)].min() >= 14
    priced = solve(changed(study, objective={"minimize": {"cost": 1, "theatre.overtime": 0.025}}), **QUIETLY)
    assert priced.value == pytest.approx((costs + 0.025 * overtime)[is_quick].min())


WEEKDAY_SHIFT = {
    "name": "week",
    "days": ["mon", "tue", "wed", "thu", "fri"],
    "start": "08:00",
    "length": "8 h",
}


def test_a_sample_that_leaves_out_the_weekend_says_so_first():
    shifts = [WEEKDAY_SHIFT | {"servers": {"max": 3}}]
    arrivals, target = {"rates": [0, 0.1, 0], "period": "8 h"}, [{"metric": "mean_wait", "max": 500}]
    short = solve(week(shifts, arrivals, target, {"horizon": "5 days"}), **QUIETLY)
    assert ". The sample ends at time 7200, before the cycle of 10080 does" in str(short)
    whole = simulate(week(shifts, arrivals, target), {"desk.week": 2}, **QUIETLY)
    assert not any("before the cycle" in note for note in whole.notes)


def test_the_backlog_of_a_closed_weekend_is_not_called_unstable():
    study = week(
        [WEEKDAY_SHIFT | {"servers": 4}], exponential(7.5), sample={"horizon": "70 days"}, service=5.5
    )
    assert not any("unstable" in note for note in simulate(study, **QUIETLY).notes)


def test_overtime_over_part_of_a_cycle_is_said_to_be_biased():
    def notes(horizon):
        stations = [station("d", 5, shift=[{"name": "a", "start": 0, "length": 10}])]
        target = [{"metric": "d.overtime", "max": 3.5}]
        study = network([source("jobs", [8, 20, 20], "d")], stations, {"horizon": horizon}, target, cycle=20)
        return simulate(study, **QUIETLY).notes

    assert any("covers 1.5 cycles" in note for note in notes(30)) and not notes(40)


def test_a_break_at_a_time_of_day_is_refused():
    with pytest.raises(InputError, match="looks like a time of day"):
        week([WEEKDAY_SHIFT | {"breaks": [{"after": "11:00", "length": 30}]}])


def test_a_pause_is_not_suggested_where_it_is_refused():
    stations = [station(name, 9, shift=[{"name": "day", "start": 0, "length": 8}]) for name in "ab"]
    study = network([source("jobs", [1, 1], [{"station": ["a", "b"]}])], stations, {"jobs": 2}, cycle=24)
    notes = [note for note in simulate(study, **QUIETLY).notes if "unpaid overtime" in note]
    assert notes and not any("pause" in note for note in notes)


def test_a_take_of_more_units_than_are_on_duty_is_named():
    route, pool = [{"take": "r", "units": 3}, "a"], [{"name": "r", "servers": 3, "shrinkage": 0.1}]
    study = network([source("jobs", 5, route)], [station("a", 1)], {"jobs": 3}, resource=pool)
    assert any("takes 3 of r, but at most 2" in note for note in simulate(study, **QUIETLY).notes)


def test_a_free_in_a_fork_does_not_see_what_another_branch_takes():
    route = [{"take": "r"}, {"fork": [[{"take": "r", "units": 2}, "a"], ["a", {"free": "r"}]]}, {"free": "r"}]
    study = network([source("jobs", 5, route)], [station("a", 1)], resource=[{"name": "r", "servers": 3}])
    _, fork, last = study.network.source[0].route
    assert (fork.fork[1][1].units or 1, last.units) == (1, 2)


def test_a_percentile_that_no_budget_makes_finite_is_explained(recwarn):
    shifts = [{"name": "s", "start": [0, 5], "length": 5, "servers": {"min": 1, "max": 9}}]
    goal = {"minimize": "d.wait_percentile", "percent": 90, "budget": 3}
    calls = [source("calls", exponential(0.2), "d", patience=1)]
    study = network(calls, [station("d", 1, shift=shifts)], {"horizon": 100}, (), goal, cycle=10)
    assert any("lost or abandon" in note for note in solve(study, **QUIETLY).notes)
    assert not [each for each in recwarn if each.category is RuntimeWarning]


@pytest.mark.parametrize("prices", [{"unit_cost": 4}, {"unit_cost": 0, "fixed_cost": 10}])
def test_an_infeasible_study_with_a_stepped_reduction_ends_as_infeasible(prices):
    stop = {"name": "jam", "uptime": 9, "repair": 1, "reduce": {"max": 0.5, "step": 0.25} | prices}
    stations = [station("a", 1, servers={"min": 1, "max": 2}, failure=[stop])]
    target, goal = [{"metric": "mean_system_time", "max": 0.01}], {"maximize": "throughput", "budget": 3}
    study = network([source("jobs", 2, "a")], stations, {"jobs": 50}, target, goal)
    assert solve(study, **QUIETLY).status == "infeasible"
