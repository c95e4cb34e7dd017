"""Parse a condition such as `m1 >= 2 and 0 <= q <= Q - 1` into linear inequalities, without running it."""

import ast
from collections import Counter
from collections.abc import Collection

from deo_dist.errors import suggest

ONE = ""
Linear = dict[str, int]
"""An integer coefficient for each name. The entry for `ONE` is the constant term."""

# Each comparison of a and b as inequalities sign * (a - b) - gap >= 0.
_COMPARISONS: dict[type, list[tuple[int, int]]] = {
    ast.GtE: [(1, 0)],
    ast.Gt: [(1, 1)],
    ast.LtE: [(-1, 0)],
    ast.Lt: [(-1, 1)],
    ast.Eq: [(1, 0), (-1, 0)],
}


def _tree(text: str) -> ast.expr:
    try:
        return ast.parse(" ".join(text.replace(" AND ", " and ").split()), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"cannot read {text!r:.80}; write it like `q >= 1 and busy < servers`") from None


def _sum(*terms: tuple[int, Linear]) -> Linear:
    total: Counter[str] = Counter()
    for weight, term in terms:
        total.update({name: weight * value for name, value in term.items()})
    if any(abs(value) > 10**9 for value in total.values()):
        raise ValueError("whole numbers here can be at most a billion")
    return {name: value for name, value in total.items() if value}


def _linear(node: ast.expr, names: Collection[str]) -> Linear:
    match node:
        case ast.Constant(int(value)):
            return _sum((value, {ONE: 1}))
        case ast.Name(name):
            if name not in names:
                raise ValueError(f"unknown name {name!r}; {suggest(name, names)}")
            return {name: 1}
        case ast.UnaryOp(ast.USub(), operand):
            return _sum((-1, _linear(operand, names)))
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            return _sum(
                (1, _linear(left, names)), (1 if isinstance(sign, ast.Add) else -1, _linear(right, names))
            )
        case ast.BinOp(ast.Constant(int(value)), ast.Mult(), other):
            return _sum((value, _linear(other, names)))
    raise ValueError(f"`{ast.unparse(node)}` should be a sum of names and whole numbers, like `2 * Q - 1`")


def linear(text: str | int, names: Collection[str]) -> Linear:
    return _linear(_tree(str(text)), names)


def inequalities(text: str, names: Collection[str]) -> list[tuple[str, Linear]]:
    """Return a (comparison, expression) pair for each inequality `expression >= 0` in the condition."""
    if not text.strip():
        return []
    tree, found = _tree(text), []
    for part in tree.values if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And) else [tree]:
        if not isinstance(part, ast.Compare) or any(type(op) not in _COMPARISONS for op in part.ops):
            raise ValueError(
                f"`{ast.unparse(part)}` should be comparisons by <, <=, ==, >= or >, joined by `and`"
            )
        sides = [_linear(side, names) for side in (part.left, *part.comparators)]
        for a, op, b in zip(sides, part.ops, sides[1:], strict=False):
            for sign, gap in _COMPARISONS[type(op)]:
                found.append((ast.unparse(part), _sum((sign, a), (-sign, b), (-gap, {ONE: 1}))))
    return found
