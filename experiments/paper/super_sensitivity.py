"""At a grid angle of 30 degrees, springs make the band turn freely with the direction of the
load."""

import numpy as np
from common import run, save

import lattice_jax as lj


def main(quick):
    figure, (left, right) = lj.plot.panels(1, 2)
    rays = np.linspace(5, 85, 17 if quick else 161)
    for kappa in (0.0, 0.2):

        def build(point, kappa=kappa):
            return lj.rhombic_grid(30, 10, 10, kappa, point["p1"], point["p2"])

        normal, slope = [], []
        for ray in np.radians(rays):
            point = {"p1": -np.cos(ray), "p2": -np.sin(ray)}
            found = lj.sensitivity(build, point)
            by = found.derivatives["band_normal_deg"]
            normal.append(found.values["band_normal_deg"])
            slope.append(np.radians(by["p1"] * np.sin(ray) - by["p2"] * np.cos(ray)))
        normal, slope = np.unwrap(normal, period=180), np.array(slope)
        left.plot(rays, normal, ".", markersize=3, label=f"κ = {kappa:g}")
        right.plot(rays, slope, ".", markersize=3, label=f"κ = {kappa:g}")
        print(
            f"κ = {kappa:g}: the normal turns by up to {np.abs(slope).max():.2f}° per degree of "
            "load direction"
        )
        if kappa:
            assert np.isclose(np.trapezoid(slope, rays), normal[-1] - normal[0], rtol=0.1)
        assert (np.abs(slope).max() > 1) == (kappa > 0)
    direction = "load direction, atan(p2 / p1), degrees"
    left.set(xlabel=direction, ylabel="band normal, degrees")
    right.set(xlabel=direction, ylabel="its derivative by the load direction")
    left.legend()
    save(figure, "super_sensitivity", quick)


if __name__ == "__main__":
    run(main)
