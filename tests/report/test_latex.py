"""A benchmark's tables and tests for a paper, and its runs in MLflow."""

import getpass
import shutil
import subprocess
from pathlib import Path

import pytest
from cases import QUIETLY, mlflow_client

from deo_dist import Method, bench, write_report
from deo_dist.experiments.across import _wilcoxon, holm
from deo_dist.report.latex import escaped

AWKWARD = "[$20 + 10% vs $25] a_b & {c} #1 ~ ^ \\input{x} <é> α 工場"  # noqa: RUF001


class Fixed(Method):
    x: int

    def solve(self, search):
        search.result((self.x,))


def bowl(design, seed, centre):
    return {"loss": (design["x"] - centre) ** 2}


def experiment(centres):
    problems = [
        {
            "name": f"{AWKWARD} {k}",
            "study": {
                "simulator": {"function": f"{__name__}:bowl", "arguments": {"centre": centre}},
                "decisions": {"x": {"max": 9, "cost": 0}},
                "objective": {"minimize": "loss"},
            },
        }
        for k, centre in enumerate(centres)
    ]
    return {
        "problem": problems,
        "method": [{"name": Fixed, "label": "*_", "grid": {"x": [1, 2, 9]}}],
        "validate": 2,
    }


@pytest.mark.slow
def test_the_tests_across_problems_and_their_tables():
    found = bench(experiment([0] * 7), out="b", **QUIETLY)
    # With the same order on n = 7 problems and k = 3 methods, Friedman's statistic is n (k - 1) = 14, and its
    # chi-squared tail is exp(-7). Each pair has 2 / 2^7 from the signs, which Holm multiplies by 3.
    assert [row["mean_rank"] for row in found.friedman] == [1, 2, 3]
    assert (found.friedman[0]["statistic"], found.friedman[0]["p"]) == pytest.approx(
        (14, 0.00091188), rel=1e-4
    )
    assert [row["holm_p"] for row in found.pairwise] == pytest.approx([3 / 64] * 3)
    assert "*_ (x=1) is significantly ahead of *_ (x=2)" in str(found.verdict)

    write_report("b")
    row = Path("b/tables/true-objective.tex").read_text().splitlines()[5]
    assert row.endswith(r"& {\bfseries\boldmath 1} & 4 & 81 \\") and r"\input" not in row
    if shutil.which("pdflatex"):
        inputs = "".join(f"\\input{{{path}}}\n\n" for path in Path("b/tables").glob("*.tex"))
        start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        Path("paper.tex").write_text(f"{start}\n{inputs}\\end{{document}}")
        subprocess.run(["pdflatex", "-halt-on-error", "paper"], check=True, stdin=subprocess.DEVNULL)


def test_methods_that_always_tie_do_not_differ():
    table = experiment([0, 1]) | {
        "method": [{"name": Fixed, "label": name, "options": {"x": 1}} for name in "abc"]
    }
    found = bench(table, **QUIETLY)
    assert {row["p"] for row in found.friedman + found.pairwise} == {1}


def test_equal_leads_give_the_sign_test_and_large_leads_outweigh_small_ones():
    assert _wilcoxon([1] * 9 + [-1] * 2 + [0])[1] == pytest.approx(2 * (1 + 11 + 55) / 2**11)
    assert _wilcoxon([0.2] * 16 + [-1] * 14)[0] == 16 * 8.5 - 14 * 23.5


def test_holm():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])


def test_text_stays_text_in_latex():
    assert escaped("a_b&50% \\x é--\n") == r"a\_b\&50\% \textbackslash{}x \'{e}-{}- "


def test_benchmarks_can_be_told_apart_in_mlflow():
    first = bench(experiment([0]) | {"name": "trial"}, out="monday", workers=0)
    run = (client := mlflow_client()).get_run(first.mlflow_run_id)
    code = first.by_run[0]["method_code"]
    assert (run.info.run_name, run.info.user_id) == ("trial (monday)", getpass.getuser())
    assert f"*_ (x=1)@{code}" in run.data.tags["deo.methods"] and run.data.tags["mlflow.source.name"]
    found = client.search_runs([run.info.experiment_id], f"tags.`deo.method_code` = '{code}'")
    assert len(found) == 3
