"""Parts designed from files with default settings, and tested again in OpenSees.

It needs the `bench` extra.

    python experiments/part_targets.py examples|bands|curves [SEED]
"""

import dataclasses
import sys
import time
import tomllib
import warnings

import numpy as np
import opensees
from gallery import OUT, designed, save
from ideal import ideal_example

import lattice_jax as lj

TARGETS = 20
# OpenSees cannot choose a branch at a bifurcation, so a perfect part gets these flaws in both.
FLAWS = {"size": 0.002, "move": 0.002}
POINTS, ELEMENTS = 200, 12


def example(name):
    return tomllib.loads(ideal_example(name).read_text(encoding="utf-8"))


def by_opensees(cell):
    """OpenSees' curve and band, and our test of the same flawed specimen."""
    specimen = dataclasses.replace(cell.specimen(), flaws=FLAWS)
    stress = opensees.through_snaps(cell.lattice, specimen, POINTS, ELEMENTS)
    band = opensees.last_band(cell.lattice, specimen)
    return stress, band.inclination_deg if band else np.nan, lj.compress(cell.lattice, specimen)


def solved(table, name):
    began, problem = time.perf_counter(), lj.design_problem(lj.open_cell(table))
    design = lj.optimize(*problem)
    effort = f"{len(design.history.step)} evaluations, {time.perf_counter() - began:.0f} s"
    OUT.mkdir(exist_ok=True)
    (OUT / f"{name}.toml").write_text((found := problem.cell_at(design.parameters)).to_toml())
    return design, found, effort


def examples(_):
    claims = {
        "band_in_the_part": lambda peak, band: peak >= 6 and abs(band - 35) <= 3,
        "strongest_part": lambda peak, _: peak >= 27,
    }
    for name, is_confirmed in claims.items():
        design, found = designed(lj.open_cell(ideal_example(name)), name)
        stress, band, ours = by_opensees(found)
        print(f"{name}: peak {ours.peak.stress:.4g}; OpenSees {np.nanmax(stress):.4g}, {band}°")
        save(lj.plot.design_test(design), name)
        assert design.met and is_confirmed(np.nanmax(stress), band)


def bands(random):
    met = confirmed = 0
    for target in random.uniform(-45, 45, TARGETS) % 180:
        table = example("band_in_the_part")
        table["design"]["require"]["localization_deg"] = target
        design, found, effort = solved(table, f"band_{target:.0f}")
        stress, band, _ = by_opensees(found)
        met += design.met
        confirmed += design.met and abs((band - target + 90) % 180 - 90) <= 3
        print(
            f"{target:.1f}°: met {design.met}, at {design.outcomes[0].value}°, {effort}; OpenSees "
            f"{band}°, peak {np.nanmax(stress):.3f} against {design.outcomes[1].value:.3f}",
            flush=True,
        )
    print(f"{met} of {TARGETS} met, and {confirmed} confirmed")
    assert met >= 0.9 * TARGETS


def curves(random):
    """Each target is ten points of the curve of a random cell within the bounds."""
    table, met, errors = example("band_in_the_part"), 0, []
    bounds = table["design"]["vary"]
    for number in range(TARGETS):
        source = lj.open_cell(table).at({name: random.uniform(*x) for name, x in bounds.items()})
        test = lj.compress(source.lattice, source.specimen())
        curve = {"strain": test.strain[10::10], "stress": test.stress[10::10]}
        design, found, effort = solved(
            table | {"design": {"vary": bounds, "curve": curve}}, f"curve_{number}"
        )
        theirs = by_opensees(found)[0][POINTS // 10 :: POINTS // 10]
        met += design.met
        errors.append(abs(theirs - curve["stress"]).max() / curve["stress"].max())
        print(
            f"{np.round([*source.parameters.values()], 2)}: met {design.met}, error "
            f"{design.outcomes[0].value:.4f}, {effort}; OpenSees {errors[-1]:.4f}",
            flush=True,
        )
    print(f"{met} of {TARGETS} met, and {(np.array(errors) <= 0.02).sum()} confirmed")
    assert met >= 0.9 * TARGETS


if __name__ == "__main__":
    warnings.simplefilter("ignore", lj.LatticeWarning)
    study = {"examples": examples, "bands": bands, "curves": curves}[sys.argv[1]]
    study(np.random.default_rng(int(sys.argv[2]) if sys.argv[2:] else 0))
