"""Arguments, chunks, threads, compilation and hosts: how JAX is run, not what it computes."""
