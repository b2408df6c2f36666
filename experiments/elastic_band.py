"""A band that localizes at a chosen inclination in an elastic specimen, and then recovers.

It needs the `bench` extra.

    python experiments/elastic_band.py [SEED]
"""

import sys
from pathlib import Path

import numpy as np
from gallery import designed, save
from part_targets import by_opensees

import lattice_jax as lj
from lattice_jax.parts.compress import recorded_test
from lattice_jax.parts.newton import Limits, descend

STEPS = 400


def unloaded(cell):
    """The stresses on the way back from the end of the test, and the motion left at rest."""
    record = recorded_test(cell.lattice, cell.specimen(), 100, for_gradient=True)
    rig, at = record.rig, record.states[-1].configuration
    structure, history = rig.structure, rig.structure.no_history
    strains, stresses = np.linspace(at[structure.load], 0, STEPS + 1)[:-1], []
    for strain in strains:
        at[structure.load] = strain
        at = descend(structure, at, history, Limits(3000)).configuration
        stresses.append(structure.forces(at, history).gradient[structure.load] / rig.numbers.volume)
    return strains, stresses, abs(rig.displacements(at)).max()


def main(seed=0):
    start = lj.open_cell(Path(__file__).with_suffix(".toml"))
    design, found = designed(start, "elastic_band", seed=seed)
    test, (strains, stresses, left) = design.part.after, unloaded(found)
    print(design.parameters, test.localization, test.contact)
    print(f"greatest fibre strain {test.shapes.last.fibre_strain.max():.1%}")
    print(f"at the strain {strains[-1]:.2g} on the way back, no joint is off by over {left:.2g}")
    figure = lj.plot.design_test(design)
    figure.axes[0].plot(strains, stresses, "--", color="#009E73", label="after, unloading")
    lj.plot.style.legend_below(figure.axes[0], 2)
    save(figure, "elastic_band")
    stress, band, ours = by_opensees(found)
    print(f"OpenSees: peak {np.nanmax(stress):.4g} against {ours.peak.stress:.4g}, band at {band}°")
    print(f"and at the end {stress[-1]:.4g} against {ours.stress[-1]:.4g}")
    assert design.met and left < 10 * strains[-1] * 90


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
