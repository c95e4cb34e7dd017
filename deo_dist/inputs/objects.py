"""A fingerprint for a function or class that has no file of its own, as in a script or a notebook."""

import dis
import functools
import hashlib
import sys
from collections.abc import Iterable
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from deo_dist.inputs.imports import is_installed, location

_PLAIN = (str, bytes, int, float, complex, type(None), range, np.generic)


class ObjectDigest:
    """Hashes an object's code, and the values and other code that it refers to."""

    def __init__(self, thing: Any) -> None:
        self.modules: set[str] = set()
        """The modules that the object uses. Their sources are not part of the hash."""
        self._hash, self._seen = hashlib.sha256(), dict[int, Any]()
        with suppress(RecursionError):
            self._add(thing)
        self.digest = self._hash.hexdigest()

    def _add(self, thing: Any) -> None:
        if isinstance(thing, _PLAIN):
            self._hash.update(repr(thing).encode(errors="replace") + b",")
        elif id(thing) in self._seen and not isinstance(thing, tuple):
            self._add(f"object {self._seen[id(thing)][0]}")
        else:
            if not isinstance(thing, tuple):
                self._seen[id(thing)] = len(self._seen), thing  # keeping the object alive keeps its id unique
            for part in ("(", *self._parts(thing), ")"):
                self._add(part)

    def _parts(self, thing: Any) -> Iterable[Any]:
        if isinstance(thing, np.ndarray):
            return thing.shape, thing.tolist() if thing.dtype.hasobject else hashlib.sha256(
                thing.tobytes()
            ).digest()
        if isinstance(thing, dict):
            return list(thing.items())
        if isinstance(thing, list | tuple | set | frozenset):
            return thing if isinstance(thing, list | tuple) else sorted(thing, key=repr)
        if isinstance(thing, ModuleType):
            self.modules.add(thing.__name__)
            self.modules |= {name for name in list(sys.modules) if name.startswith(f"{thing.__name__}.")}
            return [thing.__name__]
        if isinstance(thing, CodeType):
            return thing.co_code, thing.co_consts, thing.co_names
        if isinstance(thing, functools.partial):
            return thing.func, thing.args, thing.keywords
        if isinstance(thing, MethodType):
            return thing.__func__, thing.__self__
        if isinstance(thing, property):
            return [thing.fget]
        if isinstance(thing, FunctionType | type):
            return self._of_definition(thing)
        # A decorator's own state is only a cache, so it is not hashed.
        if wrapped := getattr(thing, "__wrapped__", None):
            return [wrapped]
        return type(thing), self._state(thing)

    def _of_definition(self, thing: FunctionType | type) -> Iterable[Any]:
        module = sys.modules.get(thing.__module__)
        home = location(module) if thing.__module__ != "__main__" else None
        if thing.__module__ in sys.builtin_module_names or (home and is_installed(home)):
            return thing.__module__, thing.__qualname__
        if home and getattr(module, thing.__qualname__, None) is thing:
            self.modules.add(thing.__module__)
            return thing.__module__, thing.__qualname__
        if isinstance(thing, type):
            own = vars(thing).items()
            members = {
                k: v for k, v in own if isinstance(v, FunctionType) or not k.startswith(("__", "_abc"))
            }
            return thing.__bases__, members, repr(getattr(thing, "__pydantic_fields__", None))
        cells = []
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # the cell is still empty
                cells.append(cell.cell_contents)
        used = {name: thing.__globals__.get(name) for name in self._globals_in(thing.__code__)}
        return thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used

    def _globals_in(self, code: CodeType) -> list[str]:
        names, imported = [], ""
        for step in dis.get_instructions(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval != "__file__":
                names.append(step.argval)
            elif step.opname == "IMPORT_NAME":
                self.modules.add(imported := step.argval)
            elif step.opname == "IMPORT_FROM":
                self.modules.add(f"{imported}.{step.argval}")
        inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
        return names + [name for each in inner for name in self._globals_in(each)]

    @staticmethod
    def _state(thing: Any) -> Any:
        """Return what pickling would keep of an object, or nothing if it cannot be pickled."""
        with suppress(Exception):
            reduced = thing.__reduce_ex__(4)
            return (
                reduced
                if isinstance(reduced, str)
                else [*reduced[1:3], *(list(rest or ()) for rest in reduced[3:5])]
            )
        return None
