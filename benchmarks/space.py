"""Space cells against ten pyfe3d elements a rod, with their real shear stiffness."""

import warnings
from functools import partial

import jax
import numpy as np
from measure import best, compiled, duration, heading, row

# isort: split
from ideal import frozen_under, ideal_example

# isort: split
from baselines import one_core, usual_model
from finite_elements import Model, half_zone
from models import in_turns

import lattice_jax as lj

ETAS, SHARE = half_zone(16, 3), 32


def example(name, stress):
    return frozen_under(lj.read_cell(ideal_example(name)), -1e-4 * np.diag(stress))


def against(name, lattice, ours, job, miss):
    model, (first, _, found) = usual_model(lattice), compiled(ours)
    turns = [(best(ours, 0.3), SHARE * one_core(job, model, ETAS[::SHARE])) for _ in range(3)]
    warm, theirs = np.min(turns, axis=0)
    error = f"{np.abs(miss(model, found)).max():.0e}"
    row(name, duration(warm), duration(first), duration(theirs), error, f"**{theirs / warm:.0f}**")


def main():
    warnings.simplefilter("ignore", lj.LatticeWarning)
    heading(
        "Space cells, 16³ zone", "Job", "Ours", "Compile", "(a), one core", "Its error", "Ratio"
    )
    octet, kelvin = example("octet", [0, 0, 1]), example("kelvin", [1, 1, 1])
    for name, lattice in (("octet", octet), ("Kelvin", kelvin)):
        against(
            f"Critical load, {name}",
            lattice,
            partial(lj.critical_load, lattice),
            Model.buckling,
            lambda model, found: model.buckling(found.eta) / found.multiplier - 1,
        )
    job = partial(Model.frequencies, count=6, load=0.1, dense=False)
    against(
        "Six bands, octet",
        octet,
        partial(lj.bands, octet, ETAS, 6, 0.1),
        job,
        lambda model, found: job(model, ETAS[700]) / found[700] - 1,
    )
    both = jax.jit(jax.value_and_grad(lambda cell: lj.critical_load(cell).multiplier))
    value, gradient = in_turns(partial(lj.critical_load, octet), partial(both, octet))
    print(f"\nThe octet's load with its gradient: **{gradient / value:.2f}** times the value")


if __name__ == "__main__":
    main()
