"""Rods and springs: their stiffness on their two ends, and their own clamped modes."""
