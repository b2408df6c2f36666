"""The dimension, and a node's unknowns: its translations, then its rotations."""

import numpy as np

DIMENSION = 2
TRANSLATIONS = DIMENSION
ROTATIONS = DIMENSION * (DIMENSION - 1) // 2
UNKNOWNS = TRANSLATIONS + ROTATIONS

IS_TRANSLATION = np.arange(UNKNOWNS) < TRANSLATIONS
IS_FAR = np.repeat([0.0, 1.0], UNKNOWNS)  # of a member's unknowns: those of its end node
GRADIENT = DIMENSION**2  # components du_i/dx_j of a mean gradient
# Rows: those components. Columns: the strains e11, e22 and 2 e12.
VOIGT = np.array([[1.0, 0, 0], [0, 0, 0.5], [0, 0, 0.5], [0, 1.0, 0]])
STRAINS = VOIGT.shape[1]


def unknowns_of(nodes: np.ndarray) -> np.ndarray:
    return UNKNOWNS * nodes[..., None] + np.arange(UNKNOWNS)


def rigid_translation(nodes: int) -> np.ndarray:
    """[unknown, axis]: all nodes moved alike."""
    return np.tile(np.eye(UNKNOWNS, TRANSLATIONS), (nodes, 1))
