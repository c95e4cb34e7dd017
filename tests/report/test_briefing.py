import json
from pathlib import Path

import pytest
from cases import QUIETLY

from deo_dist import Study, solve, verify, write_report


def steady_line(**keys):
    """Four jobs, a minute apart. Three servers let none wait; with two, the last two wait a minute each."""
    stage = {"name": "desk", "service": 3, "servers": {"min": 1, "max": 4, "cost": 7}}
    return Study(line={"arrivals": 1, "stage": [stage]}, sample={"jobs": 4}, time_unit="min", **keys)


def test_a_report_sets_the_target_beside_the_result_and_the_next_cheaper_design():
    result = solve(steady_line(constraint=[{"metric": "mean_wait", "max": 0.2}]), out="run", **QUIETLY)
    assert result.by_decision == [{"decision": "desk.servers", "value": 3, "cost": 21}]
    [cheaper] = result.one_less
    assert (cheaper["saves"], cheaper["value"], cheaper["misses_by"]) == pytest.approx((7, 0.5, 0.3))
    page = write_report("run").read_text()
    assert "mean_wait is 0 minutes; the target is at most 0.2 minutes." in page
    assert "It would save 7, but on the sample it misses the target for mean_wait by 0.3 minutes." in page

    assert {"by_target", "by_decision", "one_less", "closest_cheaper"} <= set(
        verify("run", workers=0).checked
    )
    stored = json.loads(Path("run/result.json").read_text())
    stored["one_less"][0]["misses_by"] = 3
    Path("run/result.json").write_text(json.dumps(stored))
    assert "one_less" in verify("run", workers=0).reason


def test_under_a_budget_the_cheaper_design_is_worse_in_the_objective():
    result = solve(steady_line(objective={"minimize": "mean_system_time", "budget": 21}), **QUIETLY)
    assert [(row["value"], row["misses_by"]) for row in result.one_less] == [(3.5, 0.5)]
