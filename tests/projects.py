"""A user's project whose optimum shows which code and data were used."""

from pathlib import Path

from cases import QUIETLY

import deo_dist as deo

# The best order is the sum of a number from each input: 1 + 2 + 4 + 8 + 16.
BEST = 31
FILES = {
    "depot/__init__.py": "",
    "depot/base.py": "LOAD = 1\n",
    "depot/late.py": "LOAD = 2\n",
    "depot/model.py": """
import importlib, os, random
from pathlib import Path
from .base import LOAD

TABLES = os.path.join(os.path.dirname(os.path.dirname(__file__)), "tables")

def loss(design, seed, file, rule):
    from . import late
    demand = LOAD + late.LOAD + importlib.import_module(f"rules.{rule}").LOAD + int(Path(file).read_text())
    demand += sum(int(path.read_text()) for path in Path(TABLES).glob("*.txt"))
    return {"loss": abs(design["order"] - demand) + random.Random(seed).random() / 100}
""",
    "rules/peak.py": "LOAD = 4\n",
    "extra.txt": "8\n",
    "tables/north.txt": "16\n",
    "unused.py": "",
    "sweep.py": """
import deo_dist as deo

class Sweep(deo.Method):
    def solve(self, search):
        from strides import STRIDE
        search.evaluate([(order,) for order in range(25, 40, STRIDE)])
""",
    "strides.py": "STRIDE = 1\n",
    "study.toml": """
decisions.order = { min = 25, max = 40, cost = 0 }
objective = { minimize = "loss" }

[simulator]
function = "depot.model:loss"
arguments = { file = "extra.txt", rule = "peak" }
files = ["tables/"]
""",
    "trial.toml": """
study = "study.toml"
validate = 3
method = [{ name = "enumeration" }, { name = "sweep:Sweep" }]
""",
}
INPUTS = ["depot/base.py", "depot/late.py", "rules/peak.py", "extra.txt", "tables/north.txt"]


def write_project(folder="project", **others):
    for name, text in (FILES | others).items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)
    return Path(folder)


def add_one(path):
    """Raise the number in an input by one, so that the best order rises by one."""
    *start, number = Path(path).read_text().split()
    Path(path).write_text(" ".join([*start, str(int(number) + 1)]) + "\n")


def best_order(study, **keys):
    return deo.solve(study, **QUIETLY | keys).design["order"]
