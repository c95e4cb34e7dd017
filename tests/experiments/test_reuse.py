"""Benchmarks over the weeks in which a method is developed: reusing, merging and tuning."""

import json
import re
import shutil
from pathlib import Path

import polars as pl
import pytest
from cases import QUIETLY, deo, norm

from deo_dist import InputError, Method, bench, resume, verify, write_report

BOWL = """
import numpy as np
from shape import OFFSET

def bowl(design, seed, centre=7):
    with open("calls", "a") as calls:
        calls.write(".")
    return {"loss": (design["x"] - centre) ** 2 + OFFSET + np.random.default_rng(seed).random()}
"""
PICK = """
from deo_dist import Method
from knob import GUESS

class Pick(Method):
    shift: int = 0

    def solve(self, search):
        search.result((GUESS + self.shift,))
"""
STUDY = (
    '{ simulator = { function = "bowl:bowl" }, decisions.x = { max = 30, cost = 0 }, '
    'objective = { minimize = "loss" } }'
)


def project(folder=".", guess=7, offset=100, **keys):
    Path(folder).mkdir(exist_ok=True)
    keys = {
        "seeds": 2,
        "max_simulations": 5,
        "validate": 3,
        "method": '[{ name = "pick:Pick", label = "mine" }, { name = "random" }]',
        "study": STUDY,
    } | keys
    files = {
        "bowl.py": BOWL,
        "pick.py": PICK,
        "knob.py": f"GUESS = {guess}",
        "shape.py": f"OFFSET = {offset}",
    }
    files["e.toml"] = "".join(f"{key} = {value}\n" for key, value in keys.items() if value is not None)
    for name, text in files.items():
        Path(folder, name).write_text(text)
    return str(Path(folder, "e.toml"))


def calls():
    count = len(Path("calls").read_text()) if Path("calls").exists() else 0
    Path("calls").unlink(missing_ok=True)
    return count


def merge(*folders):
    page = write_report(*folders, out="both").read_text()
    runs = pl.read_parquet("both/runs.parquet")
    assert pl.read_csv("both/runs.csv").height == runs.height
    return page, runs


def test_after_an_edit_only_the_edited_method_runs_again():
    first = bench(project(), out="one", **QUIETLY)
    with pytest.raises(InputError, match=r"knob\.py has changed.*--reuse one"):
        bench(project(guess=9), extend="one", **QUIETLY)
    dry = bench("e.toml", reuse=["one"], dry_run=True).by_run
    assert [(row["reused_from"], row["why_not"]) for row in dry[:2]] == [
        (None, "one has other content in knob.py"),
        ("one", None),
    ]
    calls()
    second = bench("e.toml", reuse=["one"], out="two", **QUIETLY)
    assert calls() <= 2 * (1 + 5 + 3)  # on each seed: one design, its intervals and its validation
    assert pl.read_csv("two/runs.csv")["reused_from"].to_list() == [None, "one", None, "one"]
    assert second.runs["design"].to_list()[::2] == ["9", "9"]
    same = ["value", "true_value", "simulations", "seconds", "identity"]
    assert second.runs[1::2][same].equals(first.runs[1::2][same])
    assert json.loads(Path("two/runs/0002/result.json").read_text())["run_dir"] == "two/runs/0002"


def test_a_colleagues_folder_is_reused_without_their_project():
    methods = '[{ name = "enumeration" }, { name = "deo", label = "sure", confidence = 0.9 }]'
    keys = {"method": methods, "max_simulations": None, "seeds": 1}
    bench(project("theirs", **keys), out="sent", **QUIETLY)
    shutil.rmtree("theirs")
    calls()
    found = bench(project("mine", **keys), reuse="sent", out="here", **QUIETLY)
    assert calls() == 0 and found.runs["reused_from"].to_list() == ["sent", "sent"]
    shutil.rmtree("sent")
    assert all(verify(f"here/runs/{run}", workers=0).valid for run in ("0001", "0002", "0002/runs/0001"))
    assert resume("here", **QUIETLY).runs["design"].to_list() == ["7", "7"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"offset": 0}, "other content in shape.py"),
        ({"max_simulations": 6}, "max_simulations = 5 where this has 6"),
        ({"seeds": [9]}, "no earlier run has this seed"),
        ({"method": '[{ name = "greedy" }]'}, "no earlier run has this method"),
    ],
)
def test_no_run_is_reused_after_a_change_to_its_inputs(change, reason):
    bench(project(), out="one", **QUIETLY)
    printed = deo("bench", project(**change), "--reuse", "one", "--dry-run").stdout
    assert reason in printed and "0 of the runs would be reused" in printed


def test_a_reused_run_gets_the_new_validation_and_a_raised_one_is_not_reused():
    bench(project(), out="one", **QUIETLY)
    bench(project(validate=4), reuse="one", out="two", **QUIETLY)
    assert json.loads(Path("two/runs/0001/validation.json").read_text())["replicates"] == 4
    resume("two", max_simulations=3, **QUIETLY)
    assert "higher limits" in bench("e.toml", reuse="two", dry_run=True).by_run[1]["why_not"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"offset": 0}, "other content in shape.py"),
        ({"max_simulations": 30}, "max_simulations = 30 where a has 5"),
        ({"validate": 9}, "validate = 9 where a has 3"),
    ],
)
def test_a_merge_keeps_unlike_cases_apart(change, difference):
    bench(project(method='[{ name = "pick:Pick" }]'), out="a", **QUIETLY)
    bench(project(method='[{ name = "random" }]', **change), out="b", **QUIETLY)
    page, runs = merge("a", "b")
    assert runs["case"].unique().sort().to_list() == ["base (a)", "base (b)"]
    assert difference in page and "No two methods have runs that can be compared" in page


@pytest.mark.slow
def test_two_versions_of_a_method_are_two_methods_and_copies_count_once():
    bench(project(), out="a", **QUIETLY)
    bench(project(guess=30), reuse="a", out="b", **QUIETLY)
    page, runs = merge("a", "b")
    ranks = dict(runs.group_by("method").agg(pl.col("rank").mean()).rows())
    assert runs.height == 6 and (ranks["mine (a)"], ranks["mine (b)"]) == (1, 3) and "random" in ranks
    assert "mine counts as two methods, because b has other content in knob.py" in page


@pytest.mark.slow
def test_more_seeds_are_pooled_and_a_method_alone_on_its_seeds_gets_no_rank():
    bench(project(), out="a", **QUIETLY)
    bench(project(seeds=[3]), out="b", **QUIETLY)
    runs = merge("a", "b")[1]
    assert runs["method"].n_unique() == 2 and runs["rank"].null_count() == 0
    bench(project(guess=30, seeds=[4], method='[{ name = "pick:Pick", label = "mine" }]'), out="c", **QUIETLY)
    page, runs = merge("a", "c")
    assert runs["rank"].null_count() == runs.height and "no seed has a run of every method" in page


def test_one_problem_under_two_names_is_one_case():
    for name, method in (("a", "pick:Pick"), ("b", "random")):
        problem = f'[{{ name = "bowl of {name}", study = {STUDY} }}]'
        bench(project(study=None, problem=problem, method=f'[{{ name = "{method}" }}]'), out=name, **QUIETLY)
    assert merge("a", "b")[1]["case"].unique().to_list() == ["bowl of a"]


@pytest.mark.slow
def test_a_merge_leaves_a_benchmarks_own_tables_alone():
    bench(project(), out="a", **QUIETLY)
    bench(project(seeds=[3]), out="b", **QUIETLY)
    write_report("a", "b", out="a")
    assert (pl.read_csv("a/runs.csv").height, pl.read_csv("a/comparison/runs.csv").height) == (4, 6)


class Fixed(Method):
    x: int

    def solve(self, search):
        search.result((self.x,))


def fixed(x):
    return {"name": Fixed, "label": f"x{x}", "options": {"x": x}}


def dip(design, seed):
    return {"wait": 0 if design["x"] == 2 else 20 - design["x"]}


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "proof"), [(12, "a bound of 8"), (1, "that no design is feasible")])
def test_a_run_that_beats_a_proof_is_an_error(limit, proof):
    study = {
        "simulator": {"function": f"{__name__}:dip", "monotone": True},
        "decisions": {"x": {"max": 16}},
        "constraint": [{"metric": "wait", "max": limit}],
    }
    found = bench({"study": study, "method": ["deo", fixed(2)], "validate": 2}, **QUIETLY)
    assert found.exit_code == 1 and found.verdict[0].startswith("ERROR") and proof in found.errors[0]
    assert found.runs["beats_bound_of"].to_list() == [None, 1] and found.runs["rank"].null_count() == 2


def test_infeasible_comes_first_only_if_no_design_meets_the_target():
    from deo_dist.experiments.statistics import ranks

    none = {"method": "none", "status": "infeasible", "value": None, "verdict": None}
    design = {"status": "feasible", "value": 9, "true_value": 9, "sense": "minimize", "missed_by": 0.1}
    meets, misses = (design | {"verdict": verdict, "method": verdict} for verdict in ("meets", "misses"))
    assert ranks([none, meets, misses], "min") == [3, 1, 2] and ranks([none, misses], "min") == [1, 2]


def tuning(shifts="[-2, 0, 2]", **keys):
    """With a guess of 7, the best shifts are 2, 2 and 0 for tuning, and -2 on the other problem."""
    problems = [
        f'{{ name = "p{k}", group = "{group}", study = {STUDY}, set.simulator.arguments.centre = {at} }}'
        for k, (group, at) in enumerate([("train", 9), ("train", 9), ("train", 7), ("test", 5)])
    ]
    mine = f'{{ name = "pick:Pick", label = "mine", grid = {{ shift = {shifts} }}, tune_on = "train" }}'
    method = f'[{mine}, {{ name = "enumeration" }}]'
    return project(study=None, problem=f"[{', '.join(problems)}]", method=method, max_simulations=40, **keys)


def test_only_the_best_setting_runs_on_the_other_problems():
    assert len(bench(tuning(), dry_run=True).by_run) == 2 * (3 * 4 + 2)
    found = bench("e.toml", out="b", **QUIETLY)
    assert len(list(Path("b/runs").iterdir())) == 2 * (3 * 4 + 2) and not found.stopped
    assert set(found.runs.filter(group="test")["method"]) == {"mine (shift=2)", "enumeration"}
    # The shifts -2 and 2 tie for second place on the third problem.
    assert [(row["setting"], row["mean_rank"]) for row in found.by_setting] == [
        ("mine (shift=2)", pytest.approx((1 + 1 + 2.5) / 3)),
        ("mine (shift=0)", pytest.approx((2 + 2 + 1) / 3)),
        ("mine (shift=-2)", pytest.approx((3 + 3 + 2.5) / 3)),
    ]
    assert "mine (shift=2) is behind the best rival in the only case" in found.verdict[0]
    calls()
    assert resume("b", **QUIETLY).verdict == found.verdict
    assert bench("e.toml", reuse="b", **QUIETLY).verdict == found.verdict and calls() == 0


@pytest.mark.slow
def test_a_larger_grid_can_change_the_chosen_setting():
    bench(tuning("[-2, -1]"), out="b", **QUIETLY)
    found = bench(tuning("[-2, -1, 2]"), extend="b", **QUIETLY)
    assert set(found.runs.filter(group="test")["method"]) == {"mine (shift=2)", "enumeration"}
    assert not found.stopped and "unfinished" not in write_report("b").read_text()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"grid": {"samples": [1]}, "options": {"samples": 2}}, "both options and grid"),
        ({"tune_on": "train"}, "needs a grid"),
        ({"grid": {"samples": [1]}, "tune_on": "train"}, "is in the group 'train'"),
        ({"grid": {"samples": []}}, "grid.samples"),
        ({"grid": {"sample": [1]}}, "did you mean 'samples'"),
    ],
)
def test_a_bad_grid_is_refused(method, message):
    with pytest.raises(InputError, match=message):
        bench({"study": norm(2), "method": [{"name": "aha-ps1"} | method]}, **QUIETLY)


def test_without_validation_the_simulator_is_called_only_within_the_budget():
    bench(project(validate=0, method='[{ name = "random" }, { name = "deo" }]'), **QUIETLY)
    assert calls() == 2 * 2 * 5


@pytest.mark.slow
def test_folders_of_earlier_releases_are_compared_on_what_they_recorded():
    shutil.copytree(Path(__file__).parents[1] / "release/format-2", "old")
    shutil.copytree("old/runs/bench-package", "again")
    for info in Path("again").glob("runs/*/run.json"):
        stored = json.loads(info.read_text())
        stored["sha256"]["/project/plant/rates.py"] = "0" * 64
        info.write_text(json.dumps(stored))
    page, runs = merge("old/runs/bench-package", "again")
    assert "other content in plant/rates.py" in page and runs["case"].n_unique() == 2
    assert "earlier release" in bench(project(), reuse="again", dry_run=True).notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["CENTRE = centre()", "centre = functools.cache(centre)"])
def test_no_run_is_reused_that_rests_on_an_undeclared_file(source):
    project(method='[{ name = "pick:Pick" }]', seeds=3)
    Path("centre.txt").write_text("3")
    Path("bowl.py").write_text(
        f"import functools\ndef centre(): return int(open('centre.txt').read())\n{source}\n"
        "def bowl(design, seed): return {'loss': abs(design['x'] - (globals().get('CENTRE') or centre()))}"
    )
    deo("bench", "e.toml", "--out", "one", "--workers", 0, "--no-track")
    rows = deo("bench", "e.toml", "--reuse", "one", "--dry-run", "--json").json["by_run"]
    assert len(rows) == 3 and all("centre.txt, which the study does not" in row["why_not"] for row in rows)


def test_without_validation_a_reused_run_is_ranked_on_its_sample_too():
    bench(project(), out="one", **QUIETLY)
    found = bench(project(guess=9, validate=0), reuse="one", **QUIETLY)
    assert found.runs["reused_from"].null_count() == 2 and found.runs["true_value"].null_count() == 4


@pytest.mark.slow
def test_a_merge_leaves_out_the_tuning_problems_whichever_folder_comes_first():
    bench(tuning(), out="tuned", **QUIETLY)
    table = Path("e.toml").read_text().replace('group = "train", ', "").replace('group = "test", ', "")
    Path("e.toml").write_text(re.sub("method = .*", 'method = [{ name = "random" }]', table))
    bench("e.toml", out="theirs", **QUIETLY)
    assert "mine was tuned on the group train" in merge("theirs", "tuned")[0]
    assert re.findall(r"^p\d", Path("both/tables/ranks.tex").read_text(), re.MULTILINE) == ["p3"]


class Recommends(Method):
    x: int

    def solve(self, search):
        search.evaluate([(x,) for x in range(10, 14)])
        search.recommend((self.x,))


def recommending(x, **keys):
    study = {
        "simulator": {"function": f"{__name__}:dip", "monotone": True},
        "decisions": {"x": {"max": 16}},
        "constraint": [{"metric": "wait", "max": 12}],
    }
    methods = [{"name": Recommends, "options": {"x": x}}, "deo"]
    return bench({"study": study, "method": methods, "validate": 0} | keys, **QUIETLY)


def test_a_recommendation_is_held_to_the_target_the_proof_and_the_budget():
    assert recommending(1).runs["rank"].to_list() == [2, 1]
    assert recommending(2).runs["beats_bound_of"].to_list() == [2, None]
    assert recommending(9, max_simulations=4).runs["design", "value", "stopped"].row(0) == ("9", None, None)


def test_repeats_do_not_change_a_rank():
    from deo_dist.experiments.statistics import ranks

    runs = [
        {"method": name, "status": "feasible", "value": value, "sense": "minimize"}
        for name, value in zip("abbbc", (1, 2, 2, 2, 3), strict=True)
    ]
    assert ranks(runs, "min") == ranks(runs, "average") == [1, 2, 2, 2, 3]
