"""Arithmetic on factors, such as `=11.2 * stages`. It is parsed and walked, never run as code."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

from deo_dist.errors import InputError, suggest

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {"min": min, "max": max, "round": round, "sqrt": math.sqrt}


def evaluate(formula: str, factors: Mapping[str, Any]) -> Any:
    """Evaluate a formula. A factor's name alone may have any level, but arithmetic needs numbers."""

    def number(node: ast.expr) -> float:
        value = walk(node)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"{ast.unparse(node)} is not a number")
        return value

    def walk(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name not in factors:
                raise InputError(f"there is no factor {name!r}; {suggest(name, factors)}")
            case ast.Name(name):
                return factors[name]
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](number(left), number(right))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](number(operand))
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](*map(number, arguments))
        raise InputError(f"only numbers, factors, + - * / // ** and {', '.join(_FUNCTIONS)} are allowed")

    try:
        result = walk(ast.parse(formula.strip(), mode="eval").body)
    except (ValueError, SyntaxError, ArithmeticError, TypeError, RecursionError) as error:
        raise InputError(f"in the formula {'=' + formula!r:.80}: {error}") from None
    # 11.2 * 9 should be the 100.8 that the user would have typed.
    return float(f"{result:.14g}") if isinstance(result, float) else result
