"""Tolerances that several modules share, all relative. Those of one solver stand beside it."""

EPSILON = 2.0**-52
TIE = 1e-6  # loads this close count as tied: coordinates are rarely given to more digits
SAME_LOAD = 1e-9  # two searches for one load agree to this, unless rounding is greater
POLE_GAP = 1e-9  # how near to a pole a root is still sought; nearer, the matrix has no digits
NEWTON_STEP = 1e-8  # on the last step of a quadratic iteration, whose error is its square
MOST_ROUNDING = 1e-6  # six digits are printed, so a lattice that keeps fewer is refused
