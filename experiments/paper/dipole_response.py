"""Shear bands emerge from a static diagonal dipole as the load nears the limit."""

from common import compare_responses, run, save

import lattice_jax as lj


def main(quick):
    last = compare_responses("dipole", lj.dipole, 0.0, quick)
    figure, axes = lj.plot.panels(2, len(last), size=(4.6, 4.2))
    for column, (label, maps) in enumerate(last.items()):
        lj.plot.transform(maps, None, axes[column]).set_title(label)
        lj.plot.deformed(maps, axes[len(last) + column])
    save(figure, "dipole_transforms", quick)


if __name__ == "__main__":
    run(main)
