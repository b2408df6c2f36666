"""The test of a specimen: against two baselines, with solid joints, cold, large, and derived."""

import dataclasses
import itertools
import json
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
from commands import FLOOR
from measure import best, duration, heading, once, process, row

# isort: split
from ideal import ideal_example, ideal_frame
from scipy import sparse
from scipy.sparse.linalg import splu

import lattice_jax as lj
from lattice_jax.model.transform import resized

POINTS = 40
ELEMENTS = (6, 8, 10, 12, 16, 20, 24, 32)
PLASTIC = {"yield_stress": 45.0, "hardening": 0.02}
CELL = 10 * 3**0.5
RELEASED = "6c9a805"


def sloping(joints="rigid", **material):
    """The cell of the example `crushed`. By default it is rigid in shear, as the baseline is."""
    wall = lj.rectangle(2300.0, 0.8, depth=10.0, **material)
    rods = [lj.Rod("A", "A", wall, (0, 1)), lj.Rod("A", "A", wall, (1, 0))]
    basis = [[10, 10 * np.tan(np.radians(25))], [0, 10]]
    return lj.make_lattice(basis, {"A": (0, 0)}, rods, joints=joints)


def body_centred(joints):
    bar = lj.tube(2300.0, 0.4, poisson=0.3)
    rods = [lj.Rod("A", "A", bar, cell) for cell in ((1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1))]
    return lj.make_lattice(5 - 10 * np.eye(3), {"A": (0, 0, 0)}, rods, joints=joints)


def hexagons(**material):
    wall = lj.rectangle(2300.0, 0.9, depth=10.0, **material)
    links = ("A", "B", (0, 0)), ("B", "A", (0, 1)), ("B", "A", (-1, 1))
    rods = [lj.Rod(start, end, wall, cell) for start, end, cell in links]
    return ideal_frame([[CELL, 0], [CELL / 2, 15]], {"A": (0, 0), "B": (0, 10)}, rods)


def storeys(width, height, strain=0.04):
    return lj.Specimen(size=[10 * width, 10 * height], origin=[0, 2.5], slide=True, strain=strain)


def comb(cells, strain):
    return lj.Specimen(size=[CELL * cells, 15 * cells], origin=[0, 5], strain=strain)


def rods_of(found):
    return len(found.shapes.thickness)


def _error(curve, exact):
    return abs(curve - exact).max() / abs(exact).max()


def _compare(name, lattice, small, large, accuracy):
    import opensees

    # Our error is taken on a small specimen, where the baseline can afford to converge.
    exact = opensees.stresses(lattice, small, POINTS, 64, layers=16)
    our_error = _error(lj.compress(lattice, small, POINTS).stress, exact)
    ours = best(lambda: lj.compress(lattice, large, POINTS))
    found = lj.compress(lattice, large, POINTS)
    for elements in ELEMENTS:
        run = partial(opensees.stresses, lattice, large, POINTS, elements)
        theirs, curve = once(run)
        if (error := _error(curve, found.stress)) <= accuracy:
            theirs = min(theirs, once(run)[0])
            times = duration(ours), f"{our_error:.2%}", duration(theirs), f"{error:.2%}"
            return row(name, f"{rods_of(found):,}", *times, elements, f"**{theirs / ours:.1f}**")
    raise RuntimeError(f"{name}: no mesh of OpenSees is accurate enough")


def against_opensees():
    columns = "Rods", "Ours", "Our error", "OpenSees", "Its error", "Elements a rod", "Ratio"
    heading("Specimens against OpenSeesPy, warm", "Specimen", *columns)
    # The accuracies, as shares of the peak, are those to which the tests hold our own peaks.
    _compare("Sloping grid, elastic", sloping(), storeys(4, 8), storeys(32, 32), 0.002)
    for name, strain in (("pressed", 0.05), ("pulled", -0.1)):
        sizes = comb(3, strain), comb(26, strain)
        _compare(f"Honeycomb, plastic, {name}", hexagons(**PLASTIC), *sizes, 0.005)


def _triangles():
    wall = lj.rectangle(2300.0, 0.5, depth=10.0)
    rods = [lj.Rod("A", "A", wall, cell) for cell in ((1, 0), (0, 1), (-1, 1))]
    lattice = ideal_frame([[10, 0], [5, CELL / 2]], {"A": (0, 0)}, rods)
    warnings.simplefilter("ignore", lj.LatticeWarning)
    lj.compress(lattice, lj.Specimen(size=[43, 40], strain=0.015))
    seconds, found = once(lambda: lj.compress(lattice, lj.Specimen(size=[263, 230], strain=0.015)))
    print(json.dumps([seconds, float(found.energy)]))


def against_the_release():
    heading(f"Against commit {RELEASED}, warm", "Specimen", "Ours", "Released", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        command = "git", "archive", RELEASED, "src"
        source = subprocess.check_output(command, cwd=Path(__file__).parent.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=source, check=True)
        versions = {}, {"PYTHONPATH": f"{folder}/src"}
        runs = [
            [json.loads(process(__file__, "triangles", **env)[2]) for env in versions]
            for _ in range(2)
        ]
    (ours, energy), (theirs, their_energy) = np.min(runs, axis=0)
    assert np.isclose(energy, their_energy, rtol=1e-6)
    row("Triangles, 2,068 rods", duration(ours), duration(theirs), f"**{theirs / ours:.1f}**")


def solid_joints():
    heading("Solid joints, warm", "Specimen", "Rods", "Plain rods", "Solid joints", "Ratio")
    for name, build, specimen in (
        ("Sloping grid", sloping, storeys(4, 8)),
        ("Sloping grid", sloping, storeys(16, 16)),
        ("Body-centred", body_centred, lj.Specimen(size=[20, 20, 20], strain=0.1)),
        ("Body-centred", body_centred, lj.Specimen(size=[40, 40, 40], strain=0.1)),
    ):
        jobs = [partial(lj.compress, build(x), specimen, POINTS) for x in ("rigid", "solid")]
        plain, solid = map(best, jobs)
        times = duration(plain), duration(solid)
        row(name, rods_of(jobs[0]()), *times, f"**{solid / plain:.1f}**")


def from_an_empty_cache():
    heading("`compress` from an empty cache", "Specimen", "Time", "Over the floor")
    text = ideal_example("crushed").read_text().replace("[40, 80]", "[90, 100]")
    elastic = "\n".join(x for x in text.splitlines() if not x.startswith(tuple(PLASTIC)))
    for name, contents in (("elastic", elastic), ("plastic", text)):
        pairs = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as folder:
                (file := Path(folder) / "cell.toml").write_text(contents)
                job = "-m", "lattice_jax", "compress", file
                cache = {"LATTICE_JAX_CACHE_DIR": f"{folder}/cache"}
                pairs.append((process(*job, **cache)[0], process(*FLOOR)[0]))
                cell = lj.open_cell(file)
        seconds, floor = map(min, zip(*pairs, strict=True))
        rods = rods_of(lj.compress(cell.lattice, dataclasses.replace(cell.specimen(), strain=1e-5)))
        row(f"{rods} rods, {name}", duration(seconds), f"**{seconds / floor:.1f}**")


def _factorization(found):
    """The time of one sparse factorization of a matrix that links the specimen's joints."""
    ends = found.shapes.frames[0].rods[:, [0, -1]]
    dimension = ends.shape[2]
    joints = np.unique(ends.reshape(-1, dimension).round(6), axis=0, return_inverse=True)[1]
    count, unknowns = joints.max() + 1, 3 * dimension - 3
    links = sparse.coo_array((np.ones(len(ends)), joints.reshape(-1, 2).T), shape=(count, count))
    graph = sparse.csgraph.laplacian(links + links.T) + sparse.eye_array(count)
    matrix = sparse.kron(graph, 1 + np.eye(unknowns), format="csc")
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return best(lambda: splu(matrix, diag_pivot_thresh=0.0, **options).nnz)


def _large(kind, cells):
    if kind == "octet":
        lattice, side = lj.read_cell(ideal_example("strongest_octet")), [cells] * 3
        small, large = (lj.Specimen(size=x, strain=0.02) for x in ([1, 1, 1], side))
    else:
        lattice, small, large = sloping(), storeys(4, 8), storeys(cells, cells)
    lj.compress(lattice, small, POINTS)
    seconds, found = once(lambda: [lj.compress(lattice, large, POINTS)])
    assert not found[0].stopped
    print(json.dumps([rods_of(found[0]), seconds, _factorization(found[0])]))


def large_specimens():
    columns = "Rods", "Time", "Memory", "One sparse factorization", "Time over that"
    heading("Large specimens, elastic", "Specimen", *columns)
    for kind, sizes in (("grid", (25, 50, 100)), ("octet", (3, 4, 6))):
        for cells in sizes:
            _, megabytes, line = process(__file__, kind, cells)
            rods, seconds, factorization = json.loads(line)
            row(
                f"{kind}, {cells} cells a side",
                f"{rods:,}",
                duration(seconds),
                f"{megabytes / 1024:.2f} GB",
                duration(factorization),
                f"{seconds / factorization:,.0f}",
            )


def gradients():
    heading("A specimen's gradient, warm", "Specimen", "Of", "Value", "With its gradient", "Ratio")
    specimen, turns = storeys(16, 16, 0.02), itertools.count()
    for name, lattice in (("elastic", sloping()), ("plastic", sloping(**PLASTIC))):
        for quantity, read in (
            ("the peak", lambda found: found.peak.stress),
            ("the whole curve", lambda found: (found.stress**2).sum() + found.energy),
        ):
            # Each call has numbers of its own, so that none finds its path already followed.
            def fresh(lattice=lattice):
                return dataclasses.replace(lattice, axial=lattice.axial * (1 + 1e-9 * next(turns)))

            def value(lattice, read=read):
                return read(lj.compress(lattice, specimen))

            alone, both = (
                best(lambda function=function, fresh=fresh: function(fresh()))
                for function in (value, jax.value_and_grad(value))
            )
            times = duration(alone), duration(both)
            row(f"16 × 16 cells, {name}", quantity, *times, f"**{both / alone:.2f}**")


def _listed(cell, specimen):
    """The rods of a specimen, as a part."""
    ends = lj.compress(cell, dataclasses.replace(specimen, strain=1e-5)).shapes.frames[0].rods
    places, links = np.unique(ends[:, [0, -1]].reshape(-1, 2).round(6), axis=0, return_inverse=True)
    wall = lj.rectangle(2300.0, 0.8, depth=10.0, **PLASTIC)
    rods = [lj.Rod(f"n{start}", f"n{end}", wall) for start, end in links.reshape(-1, 2)]
    return ideal_frame(None, {f"n{k}": place for k, place in enumerate(places)}, rods)


def gradient_by_every_size():
    heading("A gradient by every size, warm", "Part", "Value", "With its gradient", "Ratio")
    specimen, random = storeys(32, 32, 0.02), np.random.default_rng(0)
    part = _listed(sloping(), specimen)

    def value(sizes):
        found = lj.compress(resized(part, sizes), specimen)
        return (found.stress**2).sum() + found.energy

    alone, both = (
        best(lambda function=function: function(1 + 0.01 * random.random(len(part.axial))))
        for function in (value, jax.value_and_grad(value))
    )
    row(f"{len(part.axial):,} rods", duration(alone), duration(both), f"**{both / alone:.2f}**")


def whole_processes():
    against_the_release()
    from_an_empty_cache()
    large_specimens()


def main():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lj.LatticeWarning)
        against_opensees()
        solid_joints()
        gradients()
        gradient_by_every_size()


if __name__ == "__main__":
    if sys.argv[1:] == ["triangles"]:
        _triangles()
    elif sys.argv[1:]:
        _large(sys.argv[1], int(sys.argv[2]))
    else:
        whole_processes()
        main()
