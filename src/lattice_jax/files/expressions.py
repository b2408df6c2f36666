"""Arithmetic on parameters. It is parsed, never executed, and gradients pass through it."""

import itertools
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from jax import Array

from lattice_jax.errors import InputError, suggestion
from lattice_jax.files.text import plain_characters
from lattice_jax.runtime.arguments import Numbers, is_concrete, namespace

MOST_CHARACTERS = 1000
MOST_DEPTH = 40
MOST_POWER = 100
FUNCTIONS = ("sin", "cos", "tan", "sqrt", "exp", "log", "radians")

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_HINTS = {"^": "; write a power as **", ",": "; write a decimal point, not a comma"}

Formula = Callable[[Mapping[str, Any]], Any]


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def resolve(name: str, known: Iterable[str], what: str) -> str:
    """The known name that `name` means: itself, or the only one that differs by letter case."""
    if name in known:
        return name
    matches = [other for other in known if folded(other) == folded(name)]
    if len(matches) > 1:
        raise InputError(f"the {what} '{name}' could mean '{matches[0]}' or '{matches[1]}'")
    if not matches:
        raise InputError(f"there is no {what} '{name}'; {suggestion(name, known)}")
    return matches[0]


def _finite(value: Any, step: str) -> Numbers:
    if is_concrete(value) and not np.isfinite(value):
        raise InputError(f"{step} has no finite real value")
    return value


def _power(base: Array, exponent: float) -> Numbers:
    if is_concrete(exponent):
        if abs(exponent) > MOST_POWER:
            raise InputError(f"the power {exponent:g} is beyond the limit of ±{MOST_POWER}")
        # A whole power keeps a derivative at zero and for a negative base.
        exponent = int(exponent) if exponent == int(exponent) else exponent
    return _finite(base**exponent, "a power")


def _look_up(name: str, parameters: Mapping[str, Any]) -> Any:
    if name not in parameters and folded(name) == "pi":
        return np.float64(math.pi)
    if not parameters:
        raise InputError(f"'{name}' is not a number")
    value = parameters[resolve(name, parameters, "parameter")]
    return np.float64(value) if is_concrete(value) else value


class _Parser:
    """Recursive descent, with Python's precedence: ** binds tighter than a sign on its left."""

    def __init__(self, text: str) -> None:
        self.tokens = ["", *reversed(_TOKEN.findall(text))]

    def take(self, *wanted: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in wanted else ""

    def unexpected(self) -> InputError:
        token = self.tokens[-1]
        if not token:
            return InputError("it ends too early")
        hint = "; is a * missing, or is this a unit?" if token[0].isalnum() or token == "(" else ""
        return InputError(f"unexpected '{token}'{_HINTS.get(token, hint)}")

    def chain(self, operand: Callable[[], Formula], symbols: str) -> Formula:
        first = operand()
        rest = []
        while symbol := self.take(*symbols):
            rest.append((symbol, operand()))

        def value(parameters: Mapping[str, Any]) -> Array:
            total = first(parameters)
            for symbol, term in rest:
                total = _finite(_OPERATORS[symbol](total, term(parameters)), f"a '{symbol}'")
            return total

        return value if rest else first

    def sum(self, depth: int) -> Formula:
        return self.chain(lambda: self.chain(lambda: self.signed(depth), "*/"), "+-")

    def signed(self, depth: int) -> Formula:
        if depth > MOST_DEPTH:
            raise InputError(f"it is nested deeper than the limit of {MOST_DEPTH}")
        if sign := self.take("+", "-"):
            inner = self.signed(depth + 1)
            return inner if sign == "+" else lambda parameters: -inner(parameters)
        base = self.atom(depth)
        if not self.take("**"):
            return base
        exponent = self.signed(depth + 1)
        return lambda parameters: _power(base(parameters), exponent(parameters))

    def bracketed(self, depth: int) -> Formula:
        inner = self.sum(depth + 1)
        if not self.take(")"):
            raise self.unexpected() if self.tokens[-1] else InputError("a ')' is missing")
        return inner

    def atom(self, depth: int) -> Formula:
        if self.take("("):
            return self.bracketed(depth)
        token = self.tokens[-1]
        if re.match(r"\.?[0-9]", token):
            number = _finite(np.float64(self.tokens.pop()), token[:20])
            return lambda _: number
        if not re.match(r"[^\W\d]", token):
            raise self.unexpected()
        self.tokens.pop()
        if not self.take("("):
            return lambda parameters: _look_up(token, parameters)
        name = resolve(token, FUNCTIONS, "function")
        argument = self.bracketed(depth)

        def call(parameters: Mapping[str, Any]) -> Numbers:
            value = argument(parameters)
            return _finite(getattr(namespace(value), name)(value), f"a {name}")

        return call


@lru_cache(maxsize=4096)
def _formula(text: str) -> Formula:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"it is longer than the limit of {MOST_CHARACTERS:,} characters")
    if not text.strip():
        raise InputError("the value is empty")
    parser = _Parser(plain_characters(text))
    formula = parser.sum(0)
    if parser.tokens[-1]:
        raise parser.unexpected()
    return formula


def evaluate(entry: float | str, parameters: Mapping[str, Any], place: str) -> Any:
    """The value of a number or an expression found at `place`."""
    if not isinstance(entry, str):
        return entry
    try:
        with np.errstate(all="ignore"):
            return _formula(entry)(parameters)
    except InputError as error:
        shown = entry if len(entry) <= 60 else entry[:57] + "..."
        raise InputError(f'{place}: in "{shown}", {error}') from None


def names_in(entry: float | str | None, parameters: Iterable[str]) -> set[str]:
    """The parameters that a valid number or expression uses."""
    tokens = _TOKEN.findall(plain_characters(entry)) if isinstance(entry, str) else []
    return {name for _, name in _names(tokens, list(parameters))}


def _names(tokens: list[str], known: list[str]) -> list[tuple[int, str]]:
    alike = set(map(folded, known))
    return [
        (place, resolve(token, known, "parameter"))
        for place, token in enumerate(tokens)
        if folded(token) in alike
        and re.match(r"[^\W\d]", token)
        and tokens[place + 1 : place + 2] != ["("]
    ]


def substituted(entry: str, values: Mapping[str, float], kept: Iterable[str]) -> float | str:
    """A valid expression with numbers in place of the names of `values`.

    The names in `kept` stay. If the expression uses none of those, it becomes a number.
    """
    kept = list(kept)
    if not names_in(entry, [*values, *kept]) & set(kept):
        return float(evaluate(entry, values, ""))
    text = plain_characters(entry)
    tokens = list(_TOKEN.finditer(text))
    for place, name in reversed(_names([token[0] for token in tokens], list({*values, *kept}))):
        if name not in kept:
            value = float(values[name])
            number = repr(value) if value >= 0 else f"({value!r})"
            text = text[: tokens[place].start()] + number + text[tokens[place].end() :]
    return text


def summands(entry: float | str) -> list[str]:
    """The terms of a valid expression's outermost sum, each with its sign."""
    text = plain_characters(str(entry))
    depth = 0
    cuts = [0]
    before = "("
    for token in _TOKEN.finditer(text):
        if token[0] in ("+", "-") and not depth and before not in ("(", "**", *_OPERATORS):
            cuts.append(token.start())
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        before = token[0]
    return [text[a:b].strip() for a, b in itertools.pairwise([*cuts, len(text)])]
