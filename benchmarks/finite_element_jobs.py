"""A sensitivity and a design by corotational finite elements and SciPy, in a process without JAX.

Each takes the quickest sound way that we know. A load is found by a scan of the zone only once for
each design. Its differences then follow the critical wave alone, in which the load is stationary.
"""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import optimize

sys.path.insert(0, str(Path(__file__).parent.parent / "experiments"))
from corotational import Corotational
from finite_elements import half_zone

STEPS = 4.5  # About this many steps of load lead to the critical one.
DIFFERENCE = 1e-4
LONG = 0.03  # The phase of a wave that stands for a band.


def model(basis, nodes, rods, young, depth, thickness, stress):
    thickness = np.broadcast_to(thickness, len(rods))
    cell = SimpleNamespace(
        basis=np.array(basis),
        nodes=nodes,
        topology=SimpleNamespace(rods=rods, springs=[]),
        axial=young * depth * thickness,
        bending=young * depth * thickness**3 / 12,
        stress=np.diag(stress),
        max_strain=0.2,
    )
    return Corotational(cell)


def followed(own, load, wave):
    """The load of a known `wave` in a model that differs slightly."""
    for share in np.linspace(0, 1, round(STEPS) + 1)[1:]:
        own.solve(share * load)
    return optimize.newton(own.margin, load, args=(wave,), x1=0.999 * load, rtol=1e-9)


def slopes(build, point, scales, load, wave):
    here = followed(build(point), load, wave)
    moved = (followed(build(point + step), load, wave) for step in DIFFERENCE * np.diag(scales))
    return np.array([(x - here) / DIFFERENCE for x in moved]) / scales


def reentrant(values):
    length, height, angle, thickness, across, along = values
    cos, sin = length * np.cos(np.radians(angle)), length * np.sin(np.radians(angle))
    rods = [(0, 1, 0, 0), (1, 0, 0, 1), (1, 0, -1, 1)]
    basis, nodes = [[2 * cos, 0], [cos, height + sin]], np.array([[0, 0], [0, height]])
    return model(basis, nodes, rods, 2.3e9, 0.02, thickness, [0.02 * across, 0.02 * along])


def sensitivity():
    """The example `reentrant`: three loads by six parameters, but not the band's angles."""
    point, zone = np.array([0.01, 0.018, -20, 0.0006, 0, -1e4]), half_zone(64)
    own, scales = reentrant(point), np.where(point == 0, 1e4, abs(point))
    angles = np.linspace(0, np.pi, 60, endpoint=False)
    long = LONG * np.column_stack([np.cos(angles), np.sin(angles)])
    critical = own.first_instability(4.2 / STEPS, etas=zone)
    macro = own.first_instability(4.2 / STEPS, etas=long)
    # The critical wave is short, so the short waves need no scan of their own.
    assert np.cos(critical[1]).min() <= 0
    by_critical, by_macro = (slopes(reentrant, point, scales, *x) for x in (critical, macro))
    print(critical[0], by_critical[3], macro[0], by_macro[3])


def braced(sizes):
    rods = [(0, 0, 0, 1), (0, 0, 1, 0), (0, 1, -1, 0), (0, 1, -1, 1), (0, 1, 0, 0), (0, 1, 0, 1)]
    nodes = np.array([[0, -10.0], [5, -15]])
    return model(10 * np.eye(2), nodes, rods, 2300.0, 10.0, np.repeat(sizes, [2, 4]), [0, -1.0])


def design():
    """The braced square of `commands.py`, from two starts by SLSQP, checked on a finer grid."""
    last, weights = [15.0], np.array([2, 2 * 2**0.5])

    def cost(sizes):
        load, wave = braced(sizes).first_instability(last[0] / STEPS, 24)
        last[0] = load
        return -np.log(load), -slopes(braced, sizes, np.ones(2), load, wave) / load

    density = optimize.LinearConstraint(weights, ub=2.4)
    options = {"jac": True, "method": "SLSQP", "bounds": [(0.2, 1)] * 2, "constraints": density}
    starts = [0.5, 0.49], [0.8, 0.28]
    best = min(
        (optimize.minimize(cost, x, tol=1e-5, **options) for x in starts), key=lambda x: x.fun
    )
    # The steps of the search have shown the path to be stable, so one step is enough.
    own = braced(best.x)
    for share in 0.3, 0.6:
        own.solve(share * np.exp(-best.fun))
    print(own.critical(1.001 * np.exp(-best.fun), 96), *best.x)


if __name__ == "__main__":
    {"sensitivity": sensitivity, "design": design}[sys.argv[1]]()
