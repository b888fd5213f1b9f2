"""Arithmetic on parameters' names, for ties. A job file may hold it, so no code is run."""

import ast
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import attrs
import numpy as np

from thzstack.errors import InputError, suggestion

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan", "abs")
_MAX_LENGTH = 500  # characters, which bounds the depth of the tree


@attrs.frozen(eq=False)
class Formula:
    """An arithmetic expression in parameters' names, which can be evaluated on arrays.

    ``tree`` calls the parameter ``names[i]`` by ``_i``, since a name may hold spaces.
    """

    tree: ast.expr
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, text: object, known: Collection[str]) -> Self:
        """Parse ``text`` as arithmetic on the parameter names ``known``, or raise InputError."""
        if not isinstance(text, str) or len(text) > _MAX_LENGTH:
            raise InputError(f"expr is a short formula as text, such as 'top.n', not {text!r:.60}.")
        choices = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
        pattern = re.compile(rf"(?<![\w.])(?:{choices})(?![\w.])")
        names = tuple(dict.fromkeys(pattern.findall(text)))
        plain = pattern.sub(lambda match: f"_{names.index(match[0])}", text).strip()
        for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*", pattern.sub(" ", text)):
            if word not in (*_FUNCTIONS, "pi"):
                raise InputError(f"expr names {word!r}, no parameter. {suggestion(word, known)}")
        try:
            formula = cls(ast.parse(plain, mode="eval").body, names)
            formula(dict.fromkeys(names, np.ones(1)))
        except (SyntaxError, ValueError, OverflowError) as error:
            raise InputError(
                f"cannot read the expr {text!r}. It may hold numbers, parameters' names, "
                f"+ - * / **, brackets, pi and {', '.join(_FUNCTIONS)}."
            ) from error
        return formula

    @classmethod
    def constant(cls, value: float) -> Self:
        return cls(ast.Constant(value))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Return the formula's value, given each parameter's value or array under its name."""

        def value_of(node: ast.expr) -> Any:
            """Return the value of one node, or raise ValueError if it is not plain arithmetic."""
            match node:
                case ast.Constant(int() | float() as number):
                    return np.float64(number)
                case ast.Name("pi"):
                    return np.pi
                case ast.Name(name) if name.startswith("_"):
                    return values[self.names[int(name[1:])]]
                case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](value_of(left), value_of(right))
                case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](value_of(operand))
                case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                    return getattr(np, name)(value_of(argument))
            raise ValueError(ast.dump(node))

        with np.errstate(all="ignore"):
            return value_of(self.tree)
