"""A design's step as its variables grow, the export of a large block, and the page's delay."""

import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from measure import best, duration, heading, process, row

# isort: split
from ideal import ideal_example

import lattice_jax as lj
from lattice_jax.model.lattice import on_host
from lattice_jax.runtime.threads import serial_blas


def free_honeycomb(cells):
    """Irregular, with seven variables for each of its cells."""
    block = on_host(lj.supercell(lj.honeycomb(), *cells))
    nodes = block.nodes + np.random.default_rng(0).uniform(-0.05, 0.05, block.nodes.shape)
    rods = [
        {"from": a, "to": b, "cell": cell, "section": "wall"} for a, b, *cell in block.topology.rods
    ]
    return {
        "basis": block.basis,
        "nodes": dict(enumerate(nodes)),
        "rods": rods,
        "joints": "rigid",
        "sections": {"wall": {"young": 1, "thickness": 0.08}},
        "load": {"stress": -1e-4 * np.eye(2), "deform": False},
        "design": {
            "maximize": "critical",
            "free": {"size": [0.04, 0.12], "move": 0.1, "symmetry": "none"},
            "require": {"density": {"max": 0.093}},
        },
    }


def steps():
    heading(
        "A design's step",
        "Variables",
        "Nodes",
        "Critical load",
        "One step",
        "Ratio",
        "Gain in load",
    )
    for cells in ((2, 2), (4, 4), (7, 6)):
        cell, times = lj.open_cell(free_honeycomb(cells)), []
        problem, lattice = lj.design_problem(cell), cell.lattice
        start = float(lj.critical_load(lattice, 24).multiplier)
        with serial_blas():  # as in a design
            analysis = best(lambda lattice=lattice: lj.critical_load(lattice, 24))

        def progress(stage, step, least, times=times):
            times += [time.perf_counter()] * (stage == "optax")

        design = lj.optimize(*problem, starts=1, verify_grid=48, progress=progress)
        step, gain = np.median(np.diff(times[2:])), design.verified.critical.multiplier / start
        sizes = len(design.history.names), len(lattice.nodes)
        row(*sizes, duration(analysis), duration(step), f"**{step / analysis:.1f}**", f"{gain:.2f}")


def exports():
    heading("10×10×10 octet cells", "Cell", "File", "Time", "Peak memory")
    octet = lj.open_cell(ideal_example("octet"))
    with tempfile.TemporaryDirectory() as folder:
        corners = np.array(list(np.ndindex(3, 3, 3))) / 2
        nodes = corners[corners.sum(axis=1) % 1 == 0]
        near = np.isclose(np.linalg.norm(nodes[:, None] - nodes, axis=-1), 0.5**0.5)
        tables = Path(folder) / "nodes.txt", Path(folder) / "struts.txt"
        np.savetxt(tables[0], nodes)
        np.savetxt(tables[1], np.argwhere(np.triu(near)), "%d")
        (cube := Path(folder) / "cube.toml").write_text(
            lj.import_drawing(*tables, radius=0.02).cell.to_toml()
        )
        for name, file in (("Primitive, 6,000 rods", octet.path), ("Cube, 24,000 rods", cube)):
            for suffix in ("stl", "3mf"):
                to = Path(folder) / f"part.{suffix}"
                seconds, megabytes, _ = process(
                    "-m", "lattice_jax", "export", file, "--cells", 10, "--to", to
                )
                row(name, suffix.upper(), f"**{duration(seconds)}**", f"{megabytes:.0f} MB")


SLIDE = """async (slider) => {
  const times = [], start = slider.valueAsNumber;
  for (let n = 1; n <= 12; n++) {
    await new Promise((done) => setTimeout(done, 400));
    const began = performance.now();
    await new Promise((done) => {
      new MutationObserver(() => requestAnimationFrame(done))
        .observe(document.getElementById("critical"), { childList: true });
      slider.value = start + n * (slider.max - start) / 30;
      slider.dispatchEvent(new Event("input"));
    });
    times.push(performance.now() - began);
  }
  return times;
}"""


def pages():
    from playwright.sync_api import sync_playwright

    heading("From a slider to the drawn cell", "Example", "Median", "Longest")
    Path("out").mkdir(exist_ok=True)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        for name, parameter in (("grid", "kappa"), ("reentrant", "t"), ("octet", "r")):
            with lj.explore(lj.open_cell(ideal_example(name)), browser=False) as page:
                tab = browser.new_page(viewport={"width": 1280, "height": 760})
                tab.goto(page.url)
                tab.wait_for_selector("#chart:not(.stale) .heatmaplayer image", timeout=600_000)
                tab.screenshot(path=f"out/page_{name}.png")
                times = np.array(tab.get_by_label(parameter, exact=True).evaluate(SLIDE)) / 1000
                row(name, f"**{duration(np.median(times))}**", duration(times.max()))
                tab.close()


def main(*names):
    warnings.simplefilter("ignore", lj.LatticeWarning)
    for part in (steps, exports, pages):
        if part.__name__ in (names or [part.__name__]) and (
            part is not pages or shutil.which("chromium")
        ):
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
