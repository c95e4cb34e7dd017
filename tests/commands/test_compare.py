"""`deo compare`, `--change` and `demand`, against the formulas of M/M/c queues."""

from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, centre, deo, exponential, mlflow_client, save

from deo_dist import InputError, Study, bench, compare, load, simulate, solve
from deo_dist.report.side_by_side import SideBySide
from deo_dist.runtime.budget import Ledger
from deo_dist.solving.comparison import comparison_of
from deo_dist.solving.designs import pin
from deo_dist.solving.session import checking_pool, placement


def desk(arrivals=None, jobs=20_000, **keys):
    """With the default arrivals, the mean time in the system is 2, 16/15 and 1.006 for 1, 2 and 3 servers."""
    stage = {"name": "desk", "service": exponential(1), "servers": {"min": 1, "max": 4, "cost": 10}}
    return Study(
        line={"arrivals": arrivals or exponential(2), "stage": [stage]},
        sample={"jobs": jobs},
        constraint=[{"metric": "mean_system_time", "max": 1.5}],
        design=[{"name": "today"}, {"name": "<two>", "values": {"desk.servers": 2}}],
        **keys,
    )


@pytest.mark.slow
def test_means_differences_verdicts_and_the_demand_that_each_design_can_take():
    found = compare(desk(), **QUIETLY)
    today, two = (row for row in found.rows if row["metric"] == "mean_system_time")
    assert today["low"] < 2 < today["high"] and two["low"] < 16 / 15 < two["high"]
    assert two["difference_low"] < 16 / 15 - 2 < two["difference_high"] and today["difference"] is None
    assert [(row["cost"], row["verdict"]) for row in found.designs] == [(10, "misses"), (20, "meets")]
    # The limit is reached at a rate of 1/3 with one server, and of 2/sqrt(3) with two.
    assert [row["most_demand"] for row in found.designs] == pytest.approx([2 / 3, 4 / 3**0.5], rel=0.03)
    page = Path(found.run_dir, "report.html").read_text()
    assert "meets the targets is &lt;two&gt;" in page and "<two>" not in page
    assert load(found.run_dir).rows == found.rows


def test_paired_intervals_cover_the_true_difference():
    covered = 0
    with checking_pool(placement(0, None)) as (pool, _):
        for seed in range(40):
            study = Study(
                **desk(jobs=5000).given()
                | {"constraint": [], "objective": {"minimize": "mean_system_time", "budget": 40}}
            ).with_sample(seed=seed)
            designs = {str(count): pin(study, {"desk.servers": count}) for count in (1, 2)}
            rows = comparison_of(designs, pool, Ledger(), 10, 0.95, {}).rows
            [row] = (r for r in rows if (r["design"], r["metric"]) == ("2", "mean_system_time"))
            covered += row["difference_low"] < 16 / 15 - 2 < row["difference_high"]
    assert covered >= 35


@pytest.mark.slow
def test_a_solved_run_is_compared_under_more_demand_on_actors_and_in_mlflow():
    path = save(desk(jobs=2000))
    assert solve(path, change={"demand": 3}, out="busy", **QUIETLY).design == {"desk.servers": 3}
    found = deo(
        "compare", path, "busy", "--change", "demand=3", "--replicates", 10, "--workers", 2, "--json"
    ).json
    assert [(row["design"], row["verdict"]) for row in found["designs"]][1:] == [
        ("<two>", "misses"),
        ("busy", "meets"),
    ]
    assert mlflow_client().get_run(found["mlflow_run_id"]).info.status == "FINISHED"


@pytest.mark.parametrize(
    "arrivals",
    [
        2,
        {"dist": "gamma", "mean": 2, "sd": 1},
        {"dist": "triangular", "low": 1, "mode": 2, "high": 3},
        {"dist": "scipy:gamma", "shapes": [2]},
        {"rates": [0.25, 0.75], "period": 50},
        {"file": "gaps.csv", "resample": True},
    ],
)
def test_demand_multiplies_the_rate(arrivals):
    Path("gaps.csv").write_text("gap\n1\n2\n3\n")
    found = simulate(desk(arrivals, demand=1.5), {"desk.servers": 4}, **QUIETLY)
    assert found.metrics["throughput"] == pytest.approx(0.75, rel=0.03)


def test_what_cannot_be_changed_or_compared_is_refused():
    Path("gaps.csv").write_text("\n".join(["gap", *map(str, np.ones(100))]))
    with pytest.raises(InputError, match="cannot scale arrivals that are replayed"):
        simulate(desk({"file": "gaps.csv"}, jobs=100, demand=2), **QUIETLY)
    with pytest.raises(InputError, match="this study has none"):
        Study(line={"stage": [{"service": 1}]}, demand=2)
    with pytest.raises(InputError, match=r"with the change to line\.stage\.1\.servise"):
        simulate(desk(), change={"line.stage.1.servise": 2}, **QUIETLY)
    with pytest.raises(InputError, match="nothing to compare"):
        compare(desk(), change={"design": []}, **QUIETLY)


def test_a_change_sets_a_dotted_field():
    change = "--change", "line.stage.1.service.mean=0.5"
    found = deo("simulate", save(desk()), *change, "--workers", 0, "--no-track", "--json").json
    assert found["metrics"]["mean_system_time"] == pytest.approx(2 / 3, rel=0.05)


@pytest.mark.parametrize(
    ("factors", "settings"),
    [
        ([1, 3], {}),
        ([1, 3], {"demand": "=demand", "sample.jobs": "=2000 * demand"}),
        ([1, 3], {"line.arrivals.mean": "=2 / demand"}),
        ({"low": {"line.arrivals.mean": 2}, "high": {"line.arrivals.mean": 2 / 3}}, {}),
    ],
)
def test_a_factor_called_demand_is_applied_once(factors, settings):
    experiment = {"study": str(save(desk(jobs=2000))), "factors": {"demand": factors}, "set": settings}
    found = bench(experiment | {"method": [{"name": "deo"}], "seeds": [1]}, **QUIETLY)
    assert [run["value"] for run in found.by_run] == [20, 30]


def test_more_demand_does_not_shorten_a_run_before_its_peak():
    def most(sample):
        source = {"arrivals": {"rates": [0.7] * 7 + [3.4], "period": 60}, "route": "desk"}
        network = {
            "cycle": 480,
            "source": [source],
            "station": [{"name": "desk", "service": 2, "servers": 9}],
        }
        target = {"metric": "wait_level", "within": 1, "min": 0.8, "each": 60}
        study = Study(network=network, sample=sample, constraint=[target], design=[{"name": "today"}])
        return compare(study, **QUIETLY).designs[0]["most_demand"]

    assert most({"jobs": 500}) == pytest.approx(most({"horizon": 480}), rel=0.1)


def test_with_an_objective_the_best_affordable_design_leads_and_percentiles_get_no_interval():
    goal = {"minimize": "wait_percentile", "percent": 90, "budget": 25}
    found = compare(desk(jobs=500), change={"constraint": [], "objective": goal}, **QUIETLY)
    assert "the best mean of wait_percentile is <two>" in repr(found)
    row = next(row for row in found.rows if (row["design"], row["metric"]) == ("<two>", "wait_percentile"))
    assert row["difference"] < 0 and row["difference_low"] is None


def test_a_change_of_the_simulator_finds_its_own_module():
    for name, value in (("earlier", 1), ("later", 99)):
        Path(f"{name}.py").write_text(f"def run(design, seed):\n    return {{'late': {value}}}\n")
    Path("own.toml").write_text(
        'simulator.function = "earlier:run"\ndecisions.x = { min = 0, max = 1 }\n'
        'objective.minimize = "late"\n'
    )
    assert simulate("own.toml", change={"simulator.function": "later:run"}, **QUIETLY).metrics["late"] == 99


def test_a_two_sided_target_shows_the_side_that_is_missed():
    """One server gives a mean time of 2, which is above the range, and two give 16/15, which is below it."""
    study = desk(jobs=3000).table() | {"constraint": [{"metric": "mean_system_time", "min": 1.3, "max": 1.5}]}
    found = compare(study, **QUIETLY)
    rows = SideBySide(found, study).tables()["Targets"]
    assert [(row["target"], row["verdict"]) for row in rows] == [
        ("at most 1.5", "MISSES"),
        ("at least 1.3", "MISSES"),
    ]


def test_a_two_sided_target_in_doubt_shows_the_side_that_the_interval_crosses():
    limit = {"metric": "mean_wait", "min": 0.02, "max": 3}
    study = desk(jobs=300).table() | {"constraint": [limit]}
    found = compare(study, replicates=3, **QUIETLY)
    [row] = (row for row in found.rows if (row["design"], row["metric"]) == ("<two>", "mean_wait"))
    assert row["low"] < limit["min"] < row["mean"] < row["high"] < limit["max"]
    assert SideBySide(found, study).tables()["Targets"][1]["target"] == "at least 0.02"


def test_the_worst_window_is_compared_first():
    """By Erlang's formula, 5 agents answer 73% in time in the morning, and 8 answer 55% in the afternoon."""
    designs = [{"name": f"{am}", "values": {"agents.am": am, "agents.pm": 8}} for am in (5, 7)]
    study = centre() | {"design": designs}
    rows = SideBySide(compare(study, **QUIETLY), study).tables()["Differences from 5"]
    assert next(row["metric"] for row in rows if ":00" in row["metric"]).endswith("12:00-18:00")


def test_an_undecided_cheaper_design_qualifies_the_verdict():
    on_the_limit = {"constraint.1.max": 2}
    said = repr(compare(desk(jobs=2000), change=on_the_limit, **QUIETLY))
    assert "that is shown to meet the targets is <two>" in said and "today, which would be cheaper" in said


def test_notes_name_estimated_inputs_and_a_scenario_that_became_lighter_than_base():
    growth = [{"name": "growth", "change": {"demand": 1.1}}]
    study = desk(exponential(2) | {"estimated_from": 500}, jobs=500, scenario=growth)
    usual, busier = (" ".join(compare(study, change={"demand": d}, **QUIETLY).notes) for d in (1.05, 1.2))
    assert "growth has less demand than base" in busier and "less demand" not in usual
    assert "estimated inputs as exact" in usual
    assert "as exact" not in " ".join(compare(desk(jobs=500), **QUIETLY).notes)


def test_the_figure_keeps_long_names_apart_and_survives_an_unstable_design():
    names = {f"the consultant's proposal (phase {k})": k for k in (2, 3, 4, 5, 1)}
    designs = [{"name": name, "values": {"desk.servers": servers}} for name, servers in names.items()]
    change = {"design": designs, "line.stage.1.servers.max": 5}
    found = compare(desk(exponential(0.8), jobs=5000), change=change, **QUIETLY)
    figure = Path(found, "figures", "differences.svg").read_text()
    assert "(phase 3)" in figure and "(phase 4)" in figure and "logarithmic beyond" in figure
