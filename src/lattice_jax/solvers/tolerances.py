"""Tolerances that several modules share, all relative. Those of one solver stand beside it."""

EPSILON = 2.0**-52
# Loads this close count as tied, since coordinates are rarely given to more digits.
TIE = 1e-6
# Two searches for the same load agree to this, unless the cell's own rounding is greater.
SAME_LOAD = 1e-9
# Searches stop this short of a load at which a rod's stiffness is infinite. Any nearer, rounding
# swamps the rest of the matrix.
POLE_GAP = 1e-9
# Newton's method stops after a step this short, since the error that is left is its square.
NEWTON_STEP = 1e-8
# Six digits are printed, so a lattice whose matrices keep fewer is refused.
MOST_ROUNDING = 1e-6
