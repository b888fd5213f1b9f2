"""Arithmetic on named values, for ties and formulas. A job file may hold it, so no code is run.

The text is parsed, and never executed. Each step is one call of numpy on floats, so the work is
bounded by the text's length: there are no loops, and no integers that could grow without limit.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn, Self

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
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "abs")
}
_MAX_LENGTH = 2000  # characters: room for a dozen oscillators
# What to write in place of something that is often typed.
_IMAGINARY_UNIT = "Write the imaginary unit as 1j."
_ADVICE = {
    "^": "Write a power as **.",
    "i": _IMAGINARY_UNIT,
    "j": _IMAGINARY_UNIT,
    "omega": "Write the angular frequency, in 1/ps, as (2 * pi * f).",
    chr(0x2212): "Type the minus sign as -.",  # the typeset one, as pasted from a paper
    "ln": "Write the natural logarithm as log.",
    "=": "Give the right-hand side alone.",
    ",": "A function takes one argument, and a number has a decimal point.",
}


def _complex_power(base: Any, exponent: Any) -> Any:
    """Return base ** exponent, which is complex for a negative base and a fractional exponent."""
    is_whole = isinstance(exponent, float) and exponent.is_integer()
    return (base if is_whole else base + 0j) ** exponent


def _complex_sqrt(value: Any) -> Any:
    return np.sqrt(value + 0j)


def _complex_log(value: Any) -> Any:
    return np.log(value + 0j)


_COMPLEX_OPERATORS = _OPERATORS | {ast.Pow: _complex_power}
_COMPLEX_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **_FUNCTIONS,
    "sqrt": _complex_sqrt,
    "log": _complex_log,
    "real": np.real,
    "imag": np.imag,
    "conj": np.conjugate,
}
#: The words that an expression knows, and that therefore cannot name a value.
RESERVED_WORDS = frozenset({*_COMPLEX_FUNCTIONS, "pi"})


class _Call(NamedTuple):
    """A step that replaces the last one or two results by a ``function`` of them."""

    function: Callable[..., Any]
    count_of_arguments: int


#: A step of an evaluation: a name to look up, a number, or a call.
_Step = str | np.number[Any] | _Call


@attrs.frozen(eq=False)
class Expression:
    """An arithmetic expression in named values, which can be evaluated on arrays.

    ``steps`` has each operation after its operands, and ``names`` the names that it uses.
    """

    steps: tuple[_Step, ...]
    names: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, text: object, known: Collection[str], what: str = "expr", *, is_complex: bool = False
    ) -> Self:
        """Parse ``text`` as arithmetic on the names ``known``, or raise InputError.

        The error says where the mistake is, and calls the text ``what``. With ``is_complex``, the
        text may hold imaginary numbers, and a root of a negative number is imaginary.
        """
        if not isinstance(text, str) or not text.strip() or len(text) > _MAX_LENGTH:
            raise InputError(
                f"the {what} is arithmetic as text, of 1 to {_MAX_LENGTH} characters, not "
                f"{text!r:.60}."
            )
        steps = _Parser(re.sub(r"\s", " ", text).strip(), known, what, is_complex).steps()
        return cls(steps, tuple(dict.fromkeys(step for step in steps if isinstance(step, str))))

    @classmethod
    def constant(cls, value: float) -> Self:
        return cls((np.float64(value),))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Return the expression's value, given each named value or array under its name."""
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, _Call):
                    function, count = step
                    results[-count:] = [function(*results[-count:])]
                elif isinstance(step, str):
                    # Python's own floats raise an exception where numpy's give an infinity.
                    value = values[step]
                    results.append(np.float64(value) if isinstance(value, int | float) else value)
                else:
                    results.append(step)
        return results[0]


@attrs.frozen
class _Parser:
    """Turns one line of ``text`` into steps. Its fields are the arguments of ``Expression.of``."""

    text: str
    known: Collection[str]
    what: str
    is_complex: bool

    @property
    def _functions(self) -> Mapping[str, Callable[..., Any]]:
        return _COMPLEX_FUNCTIONS if self.is_complex else _FUNCTIONS

    def steps(self) -> tuple[_Step, ...]:
        """Return the steps that evaluate the text, or raise InputError at its first mistake."""
        choices = "|".join(map(re.escape, sorted(self.known, key=len, reverse=True))) or "(?!)"
        pattern = re.compile(rf"(?<![\w.])(?:{choices})(?![\w.])")
        self._check_words(pattern.sub(lambda name: " " * len(name[0]), self.text))
        # A name may hold spaces and dots. Underscores of its length keep every place as it is.
        masked = pattern.sub(lambda name: "_" * len(name[0]), self.text)
        try:
            return tuple(self._steps_of(ast.parse(masked, mode="eval").body))
        except SyntaxError as error:
            self._refuse_syntax(error)
        except (RecursionError, MemoryError):
            raise InputError(f"the {self.what} is nested too deeply. Simplify it.") from None

    def _check_words(self, rest: str) -> None:
        """Refuse an unknown word or sign in ``rest``, the text with its known names blanked."""
        if assignment := re.match(r"[\w.() ]*(=)(?!=)", rest):
            self._refuse(assignment.start(1), "'=' is no arithmetic", _ADVICE["="])
        # Python's parser would only warn of a number that runs into one of its own words.
        if joined := re.search(r"(?<![\w.])\.?\d[\w.]*?(and|else|for|if|in|is|not|or)", rest):
            self._refuse(joined.start(), "a number runs into a word", "Write * for a product.")
        for match in re.finditer(r"(?<![\w.])[^\W\d][\w.]*|[^ 0-9A-Za-z_.+\-*/()]", rest):
            word = match[0]
            if word in self._functions or word == "pi":
                continue
            advice = (
                _ADVICE.get(word) if self.is_complex or word not in ("i", "j", "omega") else None
            )
            if not (word[0].isalpha() or word[0] == "_"):
                self._refuse(match.start(), f"{word!r} is no arithmetic", advice)
            if rest[match.end() :].lstrip().startswith("("):
                hint = suggestion(word, self._functions)
                self._refuse(match.start(), f"{word!r} is no function", advice or hint)
            hint = suggestion(word, self.known)
            if self.is_complex:
                hint += " A new parameter needs a value."
            self._refuse(match.start(), f"it names {word!r}, no parameter", advice or hint)

    def _steps_of(self, node: ast.expr) -> Iterator[_Step]:
        """Yield the steps that evaluate a node of a syntax tree; refuse all but arithmetic."""
        operators = _COMPLEX_OPERATORS if self.is_complex else _OPERATORS
        source = self.text[node.col_offset : node.end_col_offset]
        match node:
            case ast.Constant(complex() as number) if self.is_complex:
                yield np.complex128(number)
            case ast.Constant(int() | float() as number) if abs(number) < 1e308:
                yield np.float64(number)
            case ast.Name("pi"):
                yield np.float64(np.pi)
            case ast.Name() if source in self.known:
                yield source
            case ast.BinOp(left, op, right) if type(op) in operators:
                yield from self._steps_of(left)
                yield from self._steps_of(right)
                yield _Call(operators[type(op)], 2)
            case ast.UnaryOp(op, operand) if type(op) in operators:
                yield from self._steps_of(operand)
                yield _Call(operators[type(op)], 1)
            case ast.Call(ast.Name(name), [argument], []) if name in self._functions:
                yield from self._steps_of(argument)
                yield _Call(self._functions[name], 1)
            case ast.Call(before) if (
                self.text[before.col_offset : before.end_col_offset] not in self._functions
            ):
                bracket = self.text.index("(", before.end_col_offset)
                self._refuse(bracket, "an operator is missing", "Write * for a product.")
            case _:
                self._refuse(node.col_offset, f"{source!r:.60} cannot be worked out")

    def _refuse_syntax(self, error: SyntaxError) -> NoReturn:
        """Raise the InputError for a text that Python's parser could not read."""
        place = error.offset - 1 if error.offset else len(self.text)
        if "never closed" in error.msg:
            self._refuse(place, "this bracket is never closed", "Add a ).")
        if "unmatched" in error.msg:
            self._refuse(place, "this bracket was never opened", "Remove it, or add a (.")
        if "literal" in error.msg:
            advice = f"Write * for a product. {_IMAGINARY_UNIT * self.is_complex}".strip()
            self._refuse(place, "a number runs into something else", advice)
        if "too many" in error.msg:
            self._refuse(place, "it is nested too deeply", "Simplify it.")
        self._refuse(place, "an operator or a value is missing")

    def _refuse(self, place: int, mistake: str, advice: str | None = None) -> NoReturn:
        """Raise the InputError for a ``mistake`` at the character ``place``, counted from 0."""
        numbers = "numbers such as 2.5 and 1j" if self.is_complex else "real numbers"
        advice = advice or (
            f"It may hold {numbers}, parameters' names, + - * / **, brackets, pi and "
            f"{', '.join(self._functions)}."
        )
        rest = self.text[place:]
        where = f"character {place + 1}, {rest[:20]!r}" if rest else "its end"
        raise InputError(
            f"cannot read the {self.what} {self.text!r:.200} at {where}: {mistake}. {advice}"
        ) from None
