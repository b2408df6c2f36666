"""Goals and the optimization loop."""
