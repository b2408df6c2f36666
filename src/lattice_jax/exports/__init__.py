"""Files for printers, cutters and other solvers."""
