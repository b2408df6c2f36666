"""Solid joints in space, and rods that meet in points, against the solid part.

    python experiments/solid_joints_in_space.py [--solve]

It draws the errors against the density. The cells of no symmetry are listed with their results in
`tests/data/solid_space_skew.json`. `--solve` computes those results again, which takes an hour
and needs NGSolve, from the extra `bench`.
"""

import itertools
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.linalg
from ideal import frozen_under, ideal_example

import lattice_jax as lj
from lattice_jax.assembly.bloch import bloch_matrix
from lattice_jax.elements.frozen import straight_members
from lattice_jax.elements.straight import clamped_loads
from lattice_jax.model.joints.junction import extrapolated

ROOT = Path(__file__).parent.parent
SKEW = ROOT / "tests" / "data" / "solid_space_skew.json"
ORDERS, RATE = (3, 4), 2.2  # The error that a right-angled crease leaves falls as this power.


def cubic_cases():
    """The reference values of three cells of cubic symmetry, in the form of the skew ones."""
    cases = []
    for entry in json.loads((SKEW.parent / "solid_space.json").read_text()):
        name = Path(entry["file"]).stem
        cell = lj.open_cell(ideal_example(name)).joined
        stiffness = np.diag([entry["c11"] - entry["c12"]] * 3 + [2 * entry["c44"]] * 3)
        stiffness[:3, :3] += entry["c12"]
        # These waves fit a block of two cubes a side.
        phases = np.array(list(itertools.product(range(4), repeat=3))) @ cell.basis.T % 2
        cases.append(
            {
                "name": name,
                "basis": cell.basis,
                "nodes": cell.nodes,
                "links": cell.topology.links,
                "radii": [entry["set"]["r"]] * len(cell.axial),
                "stress": -np.eye(3),
                "waves": np.unique(phases, axis=0)[1:],
                "density": entry["density"],
                "stiffness": stiffness,
                "load": entry["block_load"],
            }
        )
    return cases


def skew_cases():
    return json.loads(SKEW.read_text())["cells"]


def section_cases():
    """Cells of rectangles and of tubes in space, and plane cells of round rods."""
    return json.loads(SKEW.read_text())["sections"]


def _section(case, size):
    if "depth" in case:
        return lj.rectangle(1.0, size, case["depth"], poisson=case["poisson"])
    if case.get("aspect"):
        return lj.rectangle(1.0, 2 * size, 2 * size * case["aspect"])
    return lj.tube(1.0, size, size * case.get("bore", 0))


def lattice_of(case, joints="solid"):
    sizes = case["thicknesses"] if "depth" in case else case["radii"]
    sections = {size: _section(case, size) for size in sizes}
    pairs = zip(np.array(case["links"]).tolist(), sizes, strict=True)
    rods = [lj.Rod(f"n{a}", f"n{b}", sections[size], cell) for (a, b, *cell), size in pairs]
    nodes = {f"n{number}": place for number, place in enumerate(case["nodes"])}
    return lj.make_lattice(case["basis"], nodes, rods, joints=joints)


@jax.jit
def _bloch_matrices(lattice, load, eta):
    matrices = straight_members(lattice, load, False).matrices()
    return bloch_matrix(lattice.topology, matrices, eta), clamped_loads(lattice).min()


def least_load(lattice, eta, guess):
    """The least multiplier among some waves, by bisection, which needs little compiling."""
    low, high = 0.0, 2.0 * guess
    for _ in range(14):
        matrices, pole = jax.device_get(_bloch_matrices(lattice, load := (low + high) / 2, eta))
        is_stable = load < pole and np.linalg.eigvalsh(matrices).min() > 0
        low, high = (load, high) if is_stable else (low, load)
    return (low + high) / 2


def errors(case, joints="solid"):
    """The relative errors of the density, of the stiffness at its worst, and of the load."""
    depth = case.get("depth", 1.0)  # The results of a prism are for a unit of depth.
    lattice = frozen_under(lattice_of(case, joints), depth * np.array(case["stress"]))
    continuum, load, voigt = lj.homogenize(lattice, 0.0), case["load"], lattice.space.voigt
    mandel = voigt / np.linalg.norm(voigt, axis=0)
    ours = mandel.T @ np.reshape(continuum.tensor, (len(voigt), -1)) @ mandel / depth
    return (
        float(continuum.density) / depth / case["density"] - 1,
        max(scipy.linalg.eigvalsh(ours, case["stiffness"]) - 1, key=abs),
        least_load(lattice, np.pi * np.array(case["waves"]), load) / load - 1 if load else np.nan,
    )


def solve():
    """Replace the stored results by those of two orders of tetrahedra, extrapolated."""
    import tetrahedra

    stored = json.loads(SKEW.read_text())
    for case in stored["cells"] + stored["sections"]:
        basis, nodes, links, radii = (
            np.array(case[x]) for x in ("basis", "nodes", "links", "radii")
        )
        kept = [0, 1, 5] if len(basis) == 2 else range(6)
        if len(basis) == 2:  # A plane cell is one of a stack of sheets that do not touch.
            basis = scipy.linalg.block_diag(basis, 1)
            nodes, links = (np.pad(x, [(0, 0), (0, 1)]) for x in (nodes, links))
        shape = case["ball"], case.get("aspect", 0), case.get("bore", 0)
        solids = [tetrahedra.Solid(basis, nodes, links, radii, order, *shape) for order in ORDERS]
        stiffness = extrapolated(*(x.stiffness for x in solids), ORDERS, RATE)
        case["density"], case["stiffness"] = solids[1].density, stiffness[kept][:, kept].tolist()
        if case["load"]:
            wave = np.array(case["stress"]), np.pi * np.array(*case["waves"])
            case["load"] = extrapolated(*(x.buckling(*wave) for x in solids), ORDERS, RATE)
    for case in stored["specimens"]:
        shape = np.array(case["rods"], float), case["radius"], np.array(case["size"], float)
        moduli = (tetrahedra.specimen_modulus(*shape, order) for order in ORDERS)
        case["modulus"] = extrapolated(*moduli, ORDERS, RATE)
    SKEW.write_text(json.dumps(stored) + "\n")


def specimen_error(case, joints="solid"):
    """The relative error of a specimen's first slope."""
    cell = next(x for x in cubic_cases() if x["name"] == case["name"])
    lattice = lattice_of(cell | {"radii": [case["radius"]] * len(cell["radii"])}, joints)
    test = lj.compress(lattice, lj.Specimen(size=case["size"], strain=1e-4), points=1)
    return float(test.stress[-1] / test.strain[-1]) / case["modulus"] - 1


def draw():
    cases = cubic_cases() + skew_cases()
    density, is_skew = np.array([(x["density"], "ball" in x) for x in cases]).T
    figure, axes = lj.plot.panels(1, 3, size=(3.8, 3.8))
    for joints, colour, label in (("rigid", "C1", "plain rods"), ("solid", "C0", "solid joints")):
        found = 100 * np.array([errors(case, joints) for case in cases])
        for ax, column in zip(axes, found.T, strict=True):
            for skew, marker, kind in ((0, "s", "cubic cells"), (1, "o", "no symmetry")):
                own, face = is_skew == skew, "none" if skew else colour
                style = {"color": colour, "markerfacecolor": face, "markersize": 4}
                ax.plot(density[own], column[own], marker, label=f"{label}, {kind}", **style)
        for skew, most in itertools.product((0, 1), (0.11, 0.21, 0.31)):
            worst = np.nanmax(abs(found[(is_skew == skew) & (density < most)]), axis=0)
            print(joints, "skew" if skew else "cubic", f"up to {most}:", worst.round(1))
    titles = "density", "stiffness, in the worst direction", "buckling load"
    for ax, title in zip(axes, titles, strict=True):
        ax.axhline(0, color="grey", linewidth=0.6, zorder=0)
        ax.set(title=title, xlabel="density of the solid", xlim=(0, None))
    axes[0].set_ylabel("error against the solid, %")
    axes[0].legend(fontsize=8)
    lj.plot.save(figure, ROOT / "docs" / "solid-joints-in-space.png")


if __name__ == "__main__":
    warnings.simplefilter("ignore", lj.LatticeWarning)
    lj.use_cache()
    if "--solve" in sys.argv:
        solve()
    draw()
    for case in section_cases():
        found = (np.round(100 * np.array(errors(case, x)), 1) for x in ("rigid", "solid"))
        print(case["name"], "aspect", case["aspect"], "bore", case["bore"], *found)
    for specimen in json.loads(SKEW.read_text())["specimens"]:
        misses = (f"{specimen_error(specimen, joints):+.1%}" for joints in ("rigid", "solid"))
        print(specimen["name"], specimen["size"], *misses)
