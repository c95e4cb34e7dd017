import argparse
import contextlib
import os
import tempfile
from pathlib import Path

from benchmarks import (
    buffers,
    confidence,
    data,
    downtime,
    estimated_inputs,
    events,
    field,
    fitted_logs,
    networks,
    scale,
    searches,
    servers,
    true_optimum,
    tuning,
)
from benchmarks.measuring import SECTIONS

MODULES = (
    servers,
    buffers,
    downtime,
    estimated_inputs,
    events,
    networks,
    field,
    searches,
    scale,
    data,
    fitted_logs,
    confidence,
    true_optimum,
    tuning,
)  # importing them fills SECTIONS

parser = argparse.ArgumentParser(prog="scripts/benchmark")
parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="the samples to solve")
parser.add_argument("--stages", type=int, nargs="+", default=range(9, 16), help="for `proofs`")
parser.add_argument("--problems", nargs="+", help="those of a section that has several; default: all")
parser.add_argument("--count", type=int, help="the number of seeds, for the sections that count wrong claims")
parser.add_argument("--simulations", type=int, default=10**7, help="for `millions`")
parser.add_argument(
    "--release", type=Path, help="a checkout of an earlier release, to measure beside this one"
)
parser.add_argument("--methods", nargs="+", help="for `searches`; default: all")
parser.add_argument(
    "--results", type=Path, help="a file in which `searches` keeps its runs, to continue later"
)
parser.add_argument("--line-c", type=Path, help="processingtime_C.txt, for `replayed`")
options = parser.parse_args()
if unknown := set(options.sections) - set(SECTIONS):
    parser.error(f"unknown sections: {', '.join(unknown)}")
for name, value in vars(options).items():
    if isinstance(value, Path):
        setattr(options, name, value.absolute())
for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI"):
    os.environ.pop(name, None)
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
for name in options.sections or SECTIONS:
    print(f"\n## {name}: {SECTIONS[name].__doc__}", flush=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        SECTIONS[name](options)
