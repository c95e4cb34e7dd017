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
