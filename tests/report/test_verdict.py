"""What a result says first, in the terminal, its report and a notebook."""

import itertools
import json
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import polars as pl
import pytest
from cases import QUIETLY, ROOT, STUDIES, centre, deo, exponential
from nbclient import NotebookClient

import deo_dist
from deo_dist import load, simulate, solve, validate, verify, write_report
from deo_dist.models.notes import BadFit, Detail
from deo_dist.report import figures
from deo_dist.report.agreement import agreement
from deo_dist.report.notices import notices
from deo_dist.report.units import Units
from deo_dist.runs.records import Fit


def desk(most, jobs=20_000, **more):
    """M/M/c at a load of 2. By Erlang's formula, 3 and 4 servers give mean waits of 0.889 and 0.174."""
    stage = {"name": "desk", "service": exponential(2), "servers": {"max": 6}}
    line = {"arrivals": exponential(1), "stage": [stage]}
    return {
        "line": line,
        "sample": {"jobs": jobs},
        "constraint": [{"metric": "mean_wait", "max": most}],
    } | more


def test_each_verdict_is_true_and_has_its_own_words():
    words = {"meets": "meets its", "misses": "MISSES its", "too close to call": "may miss its"}
    seen, cheaper = set(), 0
    for seed, most in itertools.product(range(12), (0.6, 0.85)):
        result = solve(desk(most, jobs=600 if most < 0.7 else 3000), seed=seed, **QUIETLY)
        truly_meets = result.design["desk.servers"] > 3
        assert result.verdict != ("misses" if truly_meets else "meets")
        assert words[result.verdict] in repr(result)
        said = any("A cheaper design may be good enough" in note for note in result.notes)
        assert not said or result.verdict == "meets"
        seen.add(result.verdict)
        cheaper += said
    assert seen == set(words) and cheaper


def test_may_miss_is_explained_when_the_interval_is_within_the_limit():
    study = desk(5, jobs=500)
    study["line"]["stage"][0]["failure"] = [{"name": "jam", "uptime": exponential(1e6), "repair": 2000}]
    result = solve(study, **QUIETLY)
    assert result.verdict == "too close to call" and result.intervals["mean_wait"][1] < 5
    assert "too few replicates to rule out a rare bad run" in repr(result)


@pytest.mark.slow
def test_a_missed_hour_comes_first_everywhere_with_its_clock_time():
    printed = deo(
        "solve", STUDIES / "networks/call-centre-shifts.toml", "--out", "run", "--workers", 0, "--no-track"
    )
    first = printed.stdout.splitlines()[0]
    assert "MISSES" in first and "00:00-01:00" in first and "@" not in printed.stdout
    page = write_report("run", track=False).read_text()
    assert first in page and '<td class="bad">MISSES' in page and "@" not in page
    assert validate("run", **QUIETLY).verdict == load("run").verdict == "misses"
    rota = pl.read_csv("run/rota.csv")
    assert rota["cost"].sum() == load("run").cost and rota["people"].min() > 0
    assert rota.filter(shift="full_22").select("from", "to").row(0) == ("22:00", "06:00")
    assert len(repr(load("run"))) < 400 and len(load("run")._repr_html_()) < 3000


@pytest.mark.slow
def test_a_report_opens_with_the_verdict_of_its_largest_test():
    """By Erlang's formula, 5 agents answer 73% in time in the morning, and 9 answer 76% in the afternoon."""
    result = solve(centre(), **QUIETLY)
    assert result.verdict != "misses" and (result.design["agents.am"] < 6 or result.design["agents.pm"] < 10)
    assert validate(result, replicates=400, **QUIETLY).verdict == "misses"
    page = write_report(result, track=False).read_text()
    assert re.search(r'class="verdict bad">[^<]*MISSES its target: agents.wait_level in \d\d:00-', page)
    assert "400 fresh replicates" in page and "may miss its" not in page and "MISSES" in repr(load(result))
    assert "and agents.wait_level on the sample." in page  # the chart under the staffing shows the target
    validate(result, replicates=2, **QUIETLY)
    assert "400 fresh replicates" in write_report(result, track=False).read_text()
    Path(result.run_dir, "validation-strongest.json").unlink()
    assert "20 fresh replicates" in write_report(result, track=False).read_text()


def test_warnings_are_few_merged_and_in_order_of_importance():
    week = Units({"time_unit": "minutes", "network": {"cycle": 10_080}})
    hours = [f"a.wait_level@{start}-{start + 60} has 3 jobs." for start in (4800, 4860, 4920)]
    notes = [Detail("Background."), *hours, "One row was skipped.", "A key is idle.", BadFit("It disagrees.")]
    warnings, details = notices(notes, week)
    assert warnings == [
        "It disagrees.",
        "a.wait_level in Thu 08:00-09:00 has 3 jobs. The details have 2 more warnings like this.",
        "One row was skipped.",
    ]
    assert len(details) == 4 and details[0] == "Background." and "Thu 10:00-11:00" in details[2]


def test_the_closest_cheaper_design_is_that_of_brute_force():
    stages = [
        {
            "name": "a",
            "service": exponential(5),
            "servers": {"max": 5, "cost": 5},
            "buffer_after": {"max": 4},
        },
        {"name": "b", "service": exponential(3), "servers": {"max": 4, "cost": 3}},
    ]
    study = {"line": {"arrivals": exponential(2), "stage": stages}, "sample": {"jobs": 500}}
    study["constraint"] = [{"metric": "mean_system_time", "max": 11}]
    result = solve(study, **QUIETLY)
    times = [
        simulate(study, servers=[a, b], buffers=[places], **QUIETLY).metrics["mean_system_time"]
        for a, b, places in itertools.product(range(3, 6), range(2, 5), range(5))
        if 5 * a + 3 * b + places < result.cost
    ]
    assert result.closest_cheaper["misses_by"] == pytest.approx(min(times) - 11)


@pytest.mark.parametrize(
    ("first", "second", "most", "advice"),
    [
        (3, 9, 8, "`max` of a.servers (now 3)."),
        (3, 3, 8, "`max` of a.servers (now 3) and of b.servers (now 3)."),
        (9, 9, 6, "every `max` doubled"),
    ],
)
def test_which_max_makes_it_infeasible(first, second, most, advice):
    stages = [{"name": n, "service": 3.5, "servers": {"max": k}} for n, k in (("a", first), ("b", second))]
    limit = {"metric": "mean_system_time", "max": most}
    result = solve(
        {"line": {"arrivals": 1, "stage": stages}, "sample": {"jobs": 300}, "constraint": [limit]}, **QUIETLY
    )
    assert result.status == "infeasible" and advice in " ".join(result.notes)


def test_a_result_serves_as_its_folder_and_loads_again():
    study = desk(0.5)
    study["line"]["stage"][0]["name"] = "<b>"
    result = solve(study, **QUIETLY)
    assert verify(result, workers=0).valid and load(result).to_dict() == result.to_dict()
    assert "&lt;b&gt;.servers" in result._repr_html_()
    curve = deo_dist.frontier(study, targets=[0.1, 1.5], **QUIETLY)
    assert load(curve).points == curve.points
    [axes] = curve.plot().axes
    assert axes.lines[0].get_drawstyle() == "steps-post" and {each.get_text() for each in axes.texts} == {
        "A",
        "B",
    }
    with pytest.raises(deo_dist.InputError, match="no figure 'pie'"):
        result.plot("pie")


def test_clock_times():
    week = Units({"time_unit": "hours", "network": {"cycle": 168}})
    assert (week.window("47-48"), week.clock(170.5)) == ("Tue 23:00-24:00", "Mon 02:30")
    assert Units({"time_unit": "hours", "network": {"cycle": 12}}).window("1-2") == "1-2"


@pytest.mark.slow
def test_a_long_benchmark_fits_a_screen():
    Path("desk.toml").write_text((STUDIES / "servers/erlang-c.toml").read_text())
    problems = ", ".join(
        f'{{ name = "p{k}", study = "desk.toml", set = {{ sample.jobs = 1500 }} }}' for k in range(9)
    )
    Path("many.toml").write_text(
        f'problem = [{problems}]\nvalidate = 2\nmethod = [{{ name = "deo" }}, {{ name = "greedy" }}]'
    )
    lines = deo("bench", "many.toml", "--workers", 0, "--no-track").stdout.splitlines()
    assert len(lines) <= 24 and [line.split()[:3] for line in lines].count(["greedy", "9", "9"]) == 1


@pytest.mark.slow
def test_the_example_notebook(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent))
    monkeypatch.setenv("IPYTHONDIR", str(Path("ipython").absolute()))
    notebook = NotebookClient(nbformat.read(ROOT / "docs/example.ipynb", 4), timeout=600).execute()
    shown = [cell.outputs[-1].data for cell in notebook.cells if cell.cell_type == "code"]
    assert (
        "The optimal design for this sample costs" in shown[0]["text/html"]
        and "<svg" in shown[1]["image/svg+xml"]
    )


NOT_LINUX = """
import ctypes, os, select, subprocess, sys
import filelock, psutil
sys.modules["resource"] = None
for name in ("pread", "setpgid", "setsid", "killpg", "fork", "nice", "sched_getaffinity"):
    delattr(os, name)
def refuse(*arguments, **keys):
    raise OSError("not on this system")
select.select = refuse
library, start = ctypes.CDLL.__init__, subprocess.Popen.__init__
def named_only(self, name, *rest, **keys):
    (library if name else refuse)(self, name, *rest, **keys)
ctypes.CDLL.__init__ = named_only
def checked(self, *arguments, **keys):
    (refuse if {"process_group", "start_new_session"} & keys.keys() else start)(self, *arguments, **keys)
subprocess.Popen.__init__ = checked
from deo_dist.cli.main import main
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--method=nomad", "--max-simulations=20", "--no-track"]])
def test_a_local_solve_needs_no_call_that_only_linux_has(options):
    command = [sys.executable, "-c", NOT_LINUX, "solve", STUDIES / "quickstart.toml", "--json", *options]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert np.isfinite(result["cost"]) and bool(result["mlflow_run_id"]) == (not options), done.stderr


def test_a_smaller_validation_does_not_replace_a_larger_one():
    result = solve(desk(0.5, jobs=2000), **QUIETLY)
    validate(result.run_dir, replicates=60, **QUIETLY)
    for replicates in (5, 30):
        assert validate(result.run_dir, replicates=replicates, **QUIETLY).replicates == replicates
        assert "60 fresh replicates" in repr(load(result.run_dir))
    validate(result.run_dir, replicates=70, **QUIETLY)
    assert "70 fresh replicates" in write_report(result.run_dir, track=False).read_text()


def test_a_validation_of_another_design_is_ignored():
    result = solve(desk(0.5, jobs=2000), **QUIETLY)
    other = simulate(desk(0.5, jobs=2000), {"desk.servers": 3}, **QUIETLY)
    assert validate(other.run_dir, replicates=60, out=result.run_dir, **QUIETLY).verdict == "misses"
    assert "meets its target" in repr(load(result.run_dir))


def test_a_simulation_names_the_target_that_it_misses():
    missed = simulate(desk(0.5), {"desk.servers": 3}, **QUIETLY)
    assert re.search(
        r"mean_wait is 0\.\d+, and should be at most 0.5",
        write_report(missed.run_dir, track=False).read_text(),
    )


def test_a_frontier_shows_a_miss_that_a_validation_of_its_point_found():
    """Three servers give a true mean wait of 0.889, so they miss 0.8 even if a short sample accepts them."""
    found = (
        deo_dist.frontier(desk(0.8, jobs=2000), targets=[0.8, 0.5], seed=s, **QUIETLY) for s in range(30)
    )
    lucky = next(each for each in found if each.points[0]["design"] == {"desk.servers": 3})
    validate(lucky.points[0]["run_dir"], replicates=400, **QUIETLY)
    assert "the design MISSES its target at 0.8." in write_report(lucky.run_dir, track=False).read_text()
    assert "misses on fresh replicates" in Path(lucky, "figures", "frontier.svg").read_text()


def test_a_frontier_stores_its_verdicts_and_names_the_targets_that_no_design_meets():
    found = deo_dist.frontier(desk(1), targets=[2, 0.001], **QUIETLY)  # six servers give a wait of 0.009
    assert pl.read_csv(Path(found, "frontier.csv"))["verdict"].to_list() == ["meets", None]
    assert "No design is feasible at 0.001." in Path(found, "report.html").read_text()


def test_the_report_of_a_frontier_says_that_it_stopped_early():
    found = deo_dist.frontier(desk(1), targets=[0.5], max_simulations=1, **QUIETLY)
    assert f"The run stopped early ({found.stopped})" in Path(found, "report.html").read_text()


def test_a_confirmed_frontier_shows_the_true_bound_and_its_workbook_the_verdict():
    found = deo_dist.frontier(desk(1, jobs=5000), targets=[0.5], confidence=0.95, **QUIETLY)
    figure = Path(found, "figures", "frontier.svg").read_text()
    assert ">confirmed<" in figure and ">bound<" in figure and "optimal" not in figure
    write_report(point := found.points[0]["run_dir"], track=False)
    assert pl.read_excel(Path(point, "report.xlsx"), sheet_name="Targets")["verdict"].to_list() == ["meets"]


def test_the_plot_does_not_call_an_overruled_point_confirmed():
    point = {"target": 1, "status": "optimal", "cost": 3, "value": 3, "design": {"x": 3}, "true_bound": 3}

    def legend(verdict):
        (chart,) = figures.frontier([point | {"verdict": verdict}], "mean_wait <=", "mean_wait", "cost")
        return [text.get_text() for text in chart.figure.legends[0].get_texts()]

    assert "confirmed" in legend("meets") and "confirmed" not in legend("misses")


@pytest.mark.parametrize("disagreements", [[], ["the wait is right overall, but not at 09:00, 10:00, 11:00"]])
def test_hours_that_differ_are_put_down_to_chance_only_if_the_fit_agrees(disagreements):
    hour = {"station": "desk", "hour": "09:00", "measure": "wait", "log": 1, "simulated": 2, "agrees": False}
    facts = {"study": "s.toml", "kind": "line", "time_unit": "minutes", "cases": 900, "replicates": 20}
    found = Fit(
        **facts, disagreements=disagreements, by_station=[], by_hour=[hour], simulations=1, seconds={}
    )
    said = " ".join(agreement(found).findings)
    assert "! marks a figure" in said and ("by chance" in said) == (not disagreements)
