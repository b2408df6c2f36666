"""An interpreter that runs a traced JAX program with NumPy.

For one analysis of a small cell, that is quicker than compiling. An operation that it does not know
raises `NotImplementedError` before anything has run.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from lattice_jax.runtime.primitives import RULES

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}


class _Step(NamedTuple):
    function: Callable[..., Any]
    sources: Sequence[int]
    target: int | slice


class _Tape:
    """A traced program as a flat list of NumPy calls, which refer to their operands by index.

    Nested calls are inlined, and whatever depends only on constants is computed at once.
    """

    def __init__(self, inputs: int) -> None:
        self.values: list[Any] = [None] * inputs
        self.steps: list[_Step] = []

    def _new(self, *values: Any) -> list[int]:
        self.values += values
        return list(range(len(self.values) - len(values), len(self.values)))

    def record(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr, constants = closed.jaxpr, self._new(*map(np.asarray, closed.consts))
        places = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def place(atom: Any) -> int:
            if isinstance(atom, Literal):
                return self._new(np.asarray(atom.val, atom.aval.dtype))[0]  # type: ignore[attr-defined]
            return places[atom]

        for eqn in jaxpr.eqns:
            places.update(zip(eqn.outvars, self._add(eqn, [*map(place, eqn.invars)]), strict=True))
        return [*map(place, jaxpr.outvars)]

    def _add(self, eqn: Any, sources: list[int]) -> list[int]:
        name, options, known = eqn.primitive.name, eqn.params, [self.values[k] for k in sources]
        if name in _CALLS:
            return self.record(options[_CALLS[name]], sources)
        if name == "custom_linear_solve":
            sizes = options["const_lengths"]
            own = sources[sizes.matvec + sizes.vecmat :][: sizes.solve]
            return self.record(options["jaxprs"].solve, own + sources[sum(sizes) :])
        if name == "cond" and known[0] is not None:
            return self.record(options["branches"][int(known[0])], sources[1:])
        try:
            function = (_CONTROL.get(name) or RULES[name])(eqn, **options)
        # Another release of JAX has other primitives or parameters.
        except (KeyError, TypeError) as error:
            raise NotImplementedError(name) from error
        is_many = eqn.primitive.multiple_results
        if all(value is not None for value in known):
            return self._new(*map(np.asarray, function(*known) if is_many else [function(*known)]))
        targets = self._new(*[None] * len(eqn.outvars))
        end = len(self.values)
        self.steps.append(
            _Step(function, sources, slice(end - len(targets), end) if is_many else end - 1)
        )
        return targets


def _prepared(closed: Any) -> Callable[..., list[Any]]:
    count = len(closed.jaxpr.invars)
    tape = _Tape(count)
    results = tape.record(closed, range(count))
    needed, steps = set(results), []
    for step in reversed(tape.steps):
        own = step.target
        if not needed.isdisjoint([own] if isinstance(own, int) else range(own.start, own.stop)):
            needed.update(step.sources)
            steps.append(step)
    steps.reverse()

    def run(*inputs: Any) -> list[Any]:
        values = tape.values.copy()
        values[:count], read = inputs, values.__getitem__
        for function, sources, target in steps:
            values[target] = function(*map(read, sources))
        return [*map(read, results)]

    return run


def _cond(eqn: Any, branches: Any, **_: Any) -> Any:
    prepared = [*map(_prepared, branches)]
    return lambda which, *operands: prepared[which](*operands)


def _while(eqn: Any, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> Any:
    goes_on, body, fixed = _prepared(cond_jaxpr), _prepared(body_jaxpr), cond_nconsts + body_nconsts
    if cond_jaxpr.out_avals[0].shape:
        raise NotImplementedError

    def loop(*operands: Any) -> Any:
        state: Any = operands[fixed:]
        while goes_on(*operands[:cond_nconsts], *state)[0]:
            state = body(*operands[cond_nconsts:fixed], *state)
        return state

    return loop


def _scan(
    eqn: Any, jaxpr: Any, length: int, num_consts: int, num_carry: int, reverse: bool, **_: Any
) -> Any:
    body = _prepared(jaxpr)

    def loop(*operands: Any) -> Any:
        state: Any = operands[num_consts : num_consts + num_carry]
        stacks = [np.empty(own.aval.shape, own.aval.dtype) for own in eqn.outvars[num_carry:]]
        for row in range(length)[:: -1 if reverse else 1]:
            rows = (x[row] for x in operands[num_consts + num_carry :])
            found = body(*operands[:num_consts], *state, *rows)
            state = found[:num_carry]
            for stack, part in zip(stacks, found[num_carry:], strict=True):
                stack[row] = part
        return [*state, *stacks]

    return loop


_CONTROL: dict[str, Any] = {"cond": _cond, "while": _while, "scan": _scan}


def interpret(closed: Any, leaves: Sequence[Any]) -> list[np.ndarray]:
    """The results of a closed jaxpr."""
    with np.errstate(all="ignore"):
        inputs = (np.asarray(x, own.dtype) for x, own in zip(leaves, closed.in_avals, strict=True))
        return [*map(np.asarray, _prepared(closed)(*inputs))]
