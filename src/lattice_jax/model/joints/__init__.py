"""Solid joints: the junctions of rods, the frames that stand for them, and the depth."""
