"""Downtime reduction and bottleneck detection."""

from benchmarks.measuring import STUDIES, command, say, section

from deo_dist import bottleneck, load_study

QUIETLY = {"workers": 0, "track": False}


@section
def reductions(options):
    """nine machines; line B with 5 million parts; and the whole MILP at 10,000 parts"""
    nine = load_study(STUDIES / "downtime/nine.toml")
    for seed in options.seeds:
        result = command("solve", nine, "--seed", seed)
        say(
            seed=seed, status=result["status"], runs=result["simulations"], search=result["seconds"]["search"]
        )

    long = load_study(STUDIES / "downtime/line-b.toml").with_sample(jobs=5_000_000)
    result = command("solve", long, memory=True)
    chosen = [name for name, value in result["design"].items() if value]
    say(status=result["status"], chosen=chosen, wall=result["wall"], gigabytes=result["gigabytes"])

    short = nine.with_sample(jobs=10_000)
    ours = command("solve", short)
    theirs = command("solve", short, "--method", "milp", "--time-limit", 300)
    for result in (ours, theirs):
        say(**{key: result[key] for key in ("method", "status", "cost")}, search=result["seconds"]["search"])
    say(ratio=theirs["seconds"]["search"] / ours["seconds"]["search"])


@section
def detection(options):
    """how often one run finds the bottleneck, over 40 seeds (the form of the paper's Figure 12)"""
    study = load_study(STUDIES / "downtime/hidden-bottleneck.toml")
    truth = bottleneck(study.with_sample(jobs=5_000_000), seed=0, **QUIETLY)
    say(truth=truth.bottleneck, tied=truth.tied)
    for jobs in (10**3, 10**4, 10**5, 10**6):
        runs = [
            bottleneck(study.with_sample(jobs=jobs), replicates=1, seed=s, **QUIETLY) for s in range(1, 41)
        ]
        say(
            parts=jobs,
            gradient=sum(run.bottleneck == truth.bottleneck for run in runs) / len(runs),
            arrows=sum(run.arrow_method[0] == truth.bottleneck for run in runs) / len(runs),
        )
