"""The command line as whole processes."""

import tempfile

from measure import duration, heading, process, row

import lattice_jax as lj


def main():
    heading("Whole processes", "Command", "Time")
    with tempfile.TemporaryDirectory() as folder:

        def run(*arguments, code=0):
            return process(
                "-m", "lattice_jax", *arguments, code=code, LATTICE_JAX_CACHE_DIR=folder + "/cache"
            )[0]

        grid = lj.example_path("grid")
        row("`--help`", duration(min(run("--help") for _ in range(3))))
        row(
            "an input error",
            duration(min(run("stability", grid, "--set", "kappa=-1", code=2) for _ in range(3))),
        )
        row("`stability`, cold", duration(run("stability", grid, "--set", "kappa=0.2")))
        row(
            "`stability`, warm, other numbers",
            duration(min(run("stability", grid, "--set", f"kappa={k}") for k in (0.3, 0.4, 0.5))),
        )
        for state, options in (("cold", ["--no-cache"]), ("filling the cache", []), ("warm", [])):
            seconds = run(
                "design", lj.example_path("band_inclination"), "--out", folder + "/out", *options
            )
            if state != "filling the cache":
                row(f"`design` of the demo with its figure, {state}", duration(seconds))


if __name__ == "__main__":
    main()
