"""The NumPy interpreter gives XLA's numbers, or refuses."""

import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ideal import ideal_example
from jax import lax
from support import finished, process, quietly

import lattice_jax as lj
from lattice_jax.page import views
from lattice_jax.runtime import cache, programs, versions
from lattice_jax.runtime.background import FOR_LATER
from lattice_jax.runtime.interpreter import interpreter
from lattice_jax.runtime.programs import Program, unload_programs
from lattice_jax.runtime.quick_start import interpreting, quick_start

pytestmark = [
    pytest.mark.newest,
    pytest.mark.skipif(not versions.is_tested(), reason="this JAX is never interpreted"),
]

MATRIX = np.random.default_rng(0).normal(size=(4, 4))
SINGULAR = np.outer([1.0, 2, 0, 4], [1.0, 2, 4, 8])
AGREEING = {
    "singular LU": lambda x: lax.linalg.lu(0 * x + SINGULAR),
    "singular solve": lambda x: jnp.isfinite(jnp.linalg.solve(0 * x + SINGULAR, x)).any(axis=0),
    "not definite": lambda x: jnp.isnan(jnp.linalg.cholesky(-x @ x.T)[0, 0]),
    "batch of solves": lambda x: jnp.linalg.solve(jnp.stack([x, x.T]), jnp.stack([x + 1, x - 1])),
    "solve from the right": lambda x: lax.linalg.triangular_solve(x, x + 1, lower=True),
    "batch of eigenvalues": lambda x: jnp.linalg.eigvalsh(jnp.stack([x + x.T, x @ x.T])),
    "infinite imaginary part": lambda x: lax.complex(x, x / 0).real,
    "top k": lambda x: lax.top_k(jnp.round(x), 3),
    "scan": lambda x: lax.scan(lambda c, r: (c @ x + r, c.sum()), x[0], x, reverse=True),
    "sums": lambda x: lax.cumsum(x, 1, reverse=True),
    "scatter": lambda x: x.at[np.array([0, 0, 9])].add(x[1:]).at[2].set(1.0),
    "gradient": jax.grad(lambda x: jnp.linalg.solve(x, jnp.sin(x[::-1])).sum()),
}
REFUSED = {
    "another type of product": lambda x: jnp.dot(
        *[(100 * x).astype(np.int8)] * 2, preferred_element_type=np.int32
    ),
    "empty max": lambda x: jnp.max(x[:0], initial=-np.inf),
    "scatter with a function": lambda x: x.at[0].apply(jnp.sin),
    "unknown operation": jax.scipy.special.erf,
}


@pytest.mark.parametrize("name", AGREEING)
def test_it_agrees_with_xla(name):
    ours, theirs = Program(AGREEING[name]).interpreted(MATRIX), jax.jit(AGREEING[name])(MATRIX)
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(one, np.asarray(other), rtol=1e-11, atol=1e-13, strict=True)


@pytest.mark.parametrize("name", REFUSED)
def test_what_it_would_get_wrong_is_compiled_instead(name):
    with pytest.raises(NotImplementedError):
        Program(REFUSED[name]).interpreted(MATRIX)
    with quick_start(), interpreting():
        found = Program(REFUSED[name])(MATRIX)
    np.testing.assert_array_equal(found, jax.jit(REFUSED[name])(MATRIX))


def test_every_operation_refuses_a_parameter_that_it_does_not_know():
    def everything(x):
        loop = lax.while_loop(lambda y: y.sum() < 9, lambda y: y + 1, x)
        others = loop, lax.cond(x[0, 0] > 0, jnp.exp, jax.nn.relu, x)
        return [each(x) for each in AGREEING.values()], others

    closed = jax.make_jaxpr(everything)(MATRIX)
    interpreter(closed)
    kinds = {eqn.primitive.name: eqn for eqn in closed.jaxpr.eqns}
    assert {"jit", "while", "scan", "cond", "add", "dot_general", "lu"} <= kinds.keys()
    for name, eqn in kinds.items():
        eqn.params["novelty"] = True
        with pytest.raises(NotImplementedError, match=f"{name} with .*novelty"):
            interpreter(closed)
        del eqn.params["novelty"]


def test_an_untested_jax_compiles(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "9.9.9")
    monkeypatch.setattr(programs, "_interpreter_of", pytest.fail)
    with quick_start(), interpreting():
        assert Program(lambda x: 2 * x)(3.0) == 6


def test_what_is_asked_for_again_and_again_gets_compiled():
    double, kinds = Program(lambda x: 2 * x), []
    for _ in range(6):
        with quick_start(), interpreting():
            kinds.append(isinstance(double(np.ones(2)), jax.Array))
        FOR_LATER.wait()
    assert kinds == [False] * 5 + [True]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid", "pinned", "crushed", "cubic"])
def test_a_first_picture_and_chart_compile_nothing(name, monkeypatch):
    """Between them the cells have springs, hinges, yield, both models and both dimensions."""
    monkeypatch.setattr(cache, "_in_use", [None])
    monkeypatch.setattr(programs._Build, "compile_for_later", lambda _: None)
    unload_programs()
    cell = lj.open_cell(ideal_example(name))
    with quick_start():
        lattice = quietly(lambda: cell.lattice)
    found = views.state(cell)
    assert not any("compiler" in note for note in found["warnings"])
    least = np.min(views.surface(lattice, found["eta"])["values"])
    assert least >= found["multiplier"] * (1 - 1e-9)
    # In space the chart shows only one layer of the zone.
    assert name == "cubic" or least <= found["multiplier"] * 1.05


def test_a_first_sensitivity_compiles_nothing_and_is_right(tmp_path):
    env = os.environ | {"LATTICE_JAX_CACHE_DIR": str(tmp_path)}
    text = lj.example_path("reentrant").read_text().replace("depth = 0.02", 'depth = "2 * l"')
    (path := tmp_path / "cell.toml").write_text(text.replace("* 0.02", "* 2 * l"))
    job = process("sensitivity", path, "--json", env=env)
    found = json.loads(finished(job)[0])
    assert not found["warnings"] and found["model"]["joints"] == "solid"
    assert {path.suffix for path in tmp_path.glob("programs/*")} == {".wanted"}
    for name in ("critical", "macro", "short_wave"):
        own = found["elasticities"][name]
        # A load falls as the stress rises, and does not change with the unit of length.
        assert own["s22"] == pytest.approx(-1, abs=1e-7)
        assert own["l"] + own["h"] + own["t"] == pytest.approx(0, abs=1e-7)
