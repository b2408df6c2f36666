from lattice_jax.cli.main import run

run()
