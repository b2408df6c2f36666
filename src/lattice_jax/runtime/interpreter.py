"""An interpreter that runs a traced JAX program with NumPy.

For one analysis of a small cell, that is quicker than compiling. It reads JAX's own form of a
program, which changes between releases, so it is used only on those in `versions.py`. An operation
or a parameter that it does not know, and any failure of NumPy, raises `NotImplementedError`.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from lattice_jax.runtime import factorizations, primitives

# For each kind of call: the parameter that holds its body, and all the others that it may have.
# Those only say how to place it on devices, to differentiate it or to batch it.
_CALLS = {
    "jit": (
        "jaxpr",
        "name inline keep_unused donated_invars ctx_mesh compiler_options_kvs in_shardings "
        "out_shardings in_layouts out_layouts",
    ),
    "custom_jvp_call": ("call_jaxpr", "jvp_jaxpr_fun num_consts symbolic_zeros"),
    "custom_vmap_call": ("call", "rule in_tree out_tree"),
    "custom_linear_solve": ("jaxprs", "const_lengths"),
}
_OF_COND = {"branches", "branches_platforms"}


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
        name, known = eqn.primitive.name, [self.values[k] for k in sources]
        options = primitives.parameters_of(eqn)
        if name in _CALLS:
            body, others = _CALLS[name]
            if unknown := options.keys() - {body, *others.split()}:
                raise NotImplementedError(f"{name} with {', '.join(sorted(unknown))}")
            if name != "custom_linear_solve":
                return self.record(options[body], sources)
            sizes = options["const_lengths"]
            own = sources[sizes.matvec + sizes.vecmat :][: sizes.solve]
            return self.record(options[body].solve, own + sources[sum(sizes) :])
        if name == "cond" and known[0] is not None and options.keys() <= _OF_COND:
            return self.record(options["branches"][int(known[0])], sources[1:])
        if name not in _RULES:
            raise NotImplementedError(name)
        try:
            function = _RULES[name](eqn, **options)
        except TypeError as error:
            raise NotImplementedError(f"{name} with {', '.join(options)}") from error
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


def _cond(eqn: Any, branches: Any, branches_platforms: Any = None) -> Any:
    prepared = [*map(_prepared, branches)]
    return lambda which, *operands: prepared[which](*operands)


def _while(eqn: Any, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> Any:
    goes_on, body, fixed = _prepared(cond_jaxpr), _prepared(body_jaxpr), cond_nconsts + body_nconsts
    if cond_jaxpr.out_avals[0].shape:
        raise NotImplementedError("a batch of loops")

    def loop(*operands: Any) -> Any:
        state: Any = operands[fixed:]
        while goes_on(*operands[:cond_nconsts], *state)[0]:
            state = body(*operands[cond_nconsts:fixed], *state)
        return state

    return loop


def _scan(
    eqn: Any,
    jaxpr: Any,
    length: int,
    reverse: bool,
    unroll: Any,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
    ft_out: Any = None,
) -> Any:
    if ft_in is not None:  # JAX 0.12 gives trees of the operands in place of their numbers.
        num_consts, num_carry, _ = (len(list(x)) for x in ft_in.update(eqn.invars).unpack())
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


_RULES: dict[str, primitives.Rule] = primitives.RULES | factorizations.RULES
_RULES |= {"cond": _cond, "while": _while, "scan": _scan}


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (NotImplementedError, MemoryError):
        raise
    except Exception as error:
        raise NotImplementedError(f"this program ({type(error).__name__}: {error})") from error


def interpreter(closed: Any) -> Callable[[Sequence[Any]], list[np.ndarray]]:
    """A function from the operands of a closed jaxpr to its results."""
    with _refusing():
        prepared, takes, gives = _prepared(closed), closed.in_avals, closed.out_avals

    def run(leaves: Sequence[Any]) -> list[np.ndarray]:
        with _refusing():
            inputs = (np.asarray(x, own.dtype) for x, own in zip(leaves, takes, strict=True))
            found = [*map(np.asarray, prepared(*inputs))]
        if [(x.shape, x.dtype) for x in found] != [(x.shape, x.dtype) for x in gives]:
            raise NotImplementedError("this program, whose results have other types")
        return found

    return run
