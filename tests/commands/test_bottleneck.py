from pathlib import Path

import pytest
from cases import QUIETLY, STUDIES, TRIANGLE, deo, exponential, failing_line, save

from deo_dist import InputError, Study, bottleneck, load_study, simulate, solve, write_report
from deo_dist.commands.bottleneck import arrow_method
from deo_dist.models.build import build_model


@pytest.mark.slow
def test_the_bottleneck_ranking_equals_finite_differences():
    ranked = bottleneck(failing_line(None, jobs=3000), replicates=1, **QUIETLY)
    study = failing_line({"max": 1, "floor": 0}, jobs=3000)
    model, base, gains = build_model(study), simulate(study, **QUIETLY).metrics["throughput"], {}
    for mode in model.sample.modes:
        repair = model.sample.failures(mode, model.sample.work(mode.stage, 0), 0)[1].mean()
        gains[mode.name] = (simulate(study, {mode.name: 1e-7}, **QUIETLY).metrics["throughput"] - base) / (
            1e-7 * repair
        )
    assert ranked.modes["mode"].to_list() == sorted(gains, key=gains.get, reverse=True)
    assert ranked.modes["sensitivity"].to_list() == pytest.approx(
        sorted(gains.values(), reverse=True), rel=1e-4
    )


@pytest.mark.slow
def test_line_b_picks_machine_21():
    study = load_study(STUDIES / "downtime/line-b.toml").with_sample(jobs=100_000)
    assert [name for name, x in solve(study, **QUIETLY).design.items() if x] == ["s21.failure"]
    ranked = deo("bottleneck", save(study), "--workers", 0, "--no-track", "--out", "run", "--json").json
    assert (ranked["bottleneck"], ranked["tied"], ranked["arrow_method"][0]) == ("s21", [], "s21")
    assert (
        "The bottleneck is s21." in write_report("run").read_text()
        and Path("run/figures/bottlenecks.pdf").exists()
    )


def test_twins_cannot_be_told_apart():
    stage = {
        "count": 2,
        "service": 1,
        "buffer_after": 3,
        "failure": [{"uptime": exponential(30), "repair": TRIANGLE}],
    }
    ranked = bottleneck(Study(line={"stage": [stage]}, sample={"jobs": 5000}), **QUIETLY)
    assert {ranked.bottleneck, *ranked.tied} == {"s1", "s2"}
    assert "Use more `--replicates`" in ranked.notes[-1]


def test_the_arrow_method_by_hand():
    shares = [("a", 0.3, 0), ("b", 0.1, 0.1), ("c", 0.25, 0.2), ("d", 0, 0.2)]
    assert arrow_method([dict(zip(("stage", "blocked", "starved"), row, strict=True)) for row in shares]) == [
        "b",
        "d",
    ]


def test_the_least_cut_for_a_gain_is_the_optimum_of_the_papers_model():
    """Compare with equations 32 to 34, solved as one MILP per mode with the mean repair as the price."""
    found = bottleneck(failing_line(None), replicates=1, gain=0.002, out="run", **QUIETLY)
    table = failing_line(None).table() | {"constraint": [{"metric": "throughput_gain", "min": 0.002}]}
    failures = [failure for stage in table["line"]["stage"] for failure in stage["failure"]]
    shares = {}
    for failure in failures:
        failure["reduce"] = {"max": 1, "floor": 0}
        result = solve(Study(**table), method="milp", options={"certify": False}, **QUIETLY)
        shares |= result.design or {}
        del failure["reduce"]
    assert len(shares) > 2
    assert {row["mode"]: row["share"] for row in found.by_gain if row["share"]} == pytest.approx(
        shares, rel=1e-3
    )
    cuts = [row["repair_cut"] for row in found.by_gain[: len(shares)]]
    assert cuts == sorted(cuts) and f", at {found.by_gain[0]['mode']}." in write_report("run").read_text()


@pytest.mark.slow
def test_a_gain_that_no_mode_gives():
    study = save(failing_line(None))
    assert (
        "No single mode can gain 900%"
        in deo("bottleneck", study, "--gain", 9, "--workers", 0, "--no-track").stdout
    )
    with pytest.raises(InputError, match="must be above 0"):
        bottleneck(study, gain=-1, **QUIETLY)
