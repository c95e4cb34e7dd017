"""Getting a user's code to workers that cannot import it."""

import sys
import sysconfig
from pathlib import Path

from ray import cloudpickle

from deo_dist.user_code import FOLDERS


def ship_user_code(*things: object) -> None:
    """Have Ray send, whole, every loaded module that lies with the user's code and is not installed."""
    folders = set(FOLDERS)
    for thing in things:
        for part in (thing, *vars(thing).values()):
            if file := getattr(sys.modules.get(getattr(part, "__module__", None) or ""), "__file__", None):
                folders.add(Path(file).parent)
    installed = [Path(path) for path in sysconfig.get_paths().values()] + [Path(__file__).parents[1]]
    ours = [folder for folder in folders if not any(map(folder.is_relative_to, installed))]
    prefixes = tuple(str(folder) for folder in ours)
    for name, module in list(sys.modules.items()) if ours else []:
        file = str(vars(module).get("__file__") or "") if hasattr(module, "__dict__") else ""
        if file.startswith(prefixes) and file.endswith(".py") and name == module.__name__ != "__main__":
            path = Path(file)
            if not {"site-packages", "dist-packages"} & set(path.parts) and not any(
                map(path.is_relative_to, installed)
            ):
                cloudpickle.register_pickle_by_value(module)
