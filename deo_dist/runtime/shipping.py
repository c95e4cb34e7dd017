"""Getting a user's code to workers that cannot import it."""

import sys
from pathlib import Path

from ray import cloudpickle

from deo_dist.inputs.user_code import FOLDERS, is_installed


def ship_user_code(*things: object) -> None:
    """Have Ray send, whole, every loaded module that lies with the user's code and is not installed."""
    folders = set(FOLDERS)
    for thing in things:
        for part in (thing, *vars(getattr(thing, "inner", thing)).values()):
            if file := getattr(sys.modules.get(getattr(part, "__module__", None) or ""), "__file__", None):
                folders.add(Path(file).parent)
    ours = [folder for folder in folders if not is_installed(folder)]
    prefixes = tuple(str(folder) for folder in ours)
    for name, module in list(sys.modules.items()) if ours else []:
        file = str(vars(module).get("__file__") or "") if hasattr(module, "__dict__") else ""
        source = file.startswith(prefixes) and file.endswith(".py") and not is_installed(Path(file))
        if source and name == module.__name__ != "__main__":
            cloudpickle.register_pickle_by_value(module)
