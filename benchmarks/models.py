"""What each model costs beside the frozen, rigid-jointed one, and the deforming one's baseline."""

import warnings
from functools import partial

import jax
import numpy as np
from measure import best, duration, heading, once, row

# isort: split
from ideal import frozen_under, ideal_frame
from threadpoolctl import threadpool_limits

# isort: split
from corotational import Corotational

import lattice_jax as lj

STRESS = -1e-4 * np.array([[0.6, 0.1], [0.1, 1.0]])
COMPRESSION = np.diag([0, -1e-4])


def made(preset, thickness=0.05, poisson=None, **options):
    names, section = preset.node_names, lj.rectangle(1.0, thickness, poisson=poisson)
    rods = [lj.Rod(names[a], names[b], section, cell) for a, b, *cell in preset.topology.rods]
    nodes = dict(zip(names, np.asarray(preset.nodes), strict=True))
    return ideal_frame(np.asarray(preset.basis), nodes, rods, **options)


def in_turns(*jobs):
    for job in jobs:
        once(job)
    return np.min([[best(job, 0.5) for job in jobs] for _ in range(4)], axis=0)


def deforming():
    columns = "Deforming", "Over frozen", "With gradient", "Corotational", "Its error", "Ratio"
    heading("Critical load of a cell that deforms", "Cell", *columns)
    for name, preset in (("Honeycomb", lj.honeycomb()), ("Kagome", lj.kagome())):
        frozen, real = (lj.apply_stress(made(preset), COMPRESSION, flag) for flag in (False, True))
        both = jax.jit(jax.value_and_grad(lambda cell: lj.critical_load(cell).multiplier))
        ours, plain, gradient = in_turns(
            partial(lj.critical_load, real), partial(lj.critical_load, frozen), partial(both, real)
        )
        exact, step = float(both(real)[0]), float(lj.critical_load(frozen).multiplier) / 9.5
        with threadpool_limits(1):
            theirs, found = min(once(partial(Corotational(real).critical, step)) for _ in range(2))
        row(
            name,
            duration(ours),
            f"**{ours / plain:.1f}**",
            f"**{gradient / ours:.2f}**",
            duration(theirs),
            f"{abs(found / exact - 1):.0e}",
            f"**{theirs / ours:.0f}**",
        )


def real_rods():
    heading("Critical load with real rods", "Cell", "Plain", "With shear", "With solid joints")
    for name, preset in (("Honeycomb", lj.honeycomb()), ("Kagome", lj.kagome())):
        cells = made(preset, 0.1), made(preset, 0.1, 0.3), made(preset, 0.1, joints="solid")
        jobs = (partial(lj.critical_load, frozen_under(cell, STRESS)) for cell in cells)
        plain, *others = in_turns(*jobs)
        row(name, duration(plain), *(f"**{seconds / plain:.2f}**" for seconds in others))


def main():
    warnings.simplefilter("ignore", lj.LatticeWarning)
    deforming()
    real_rods()


if __name__ == "__main__":
    main()
