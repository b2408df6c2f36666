"""The materials of an Abaqus or CalculiX input file, as keys of a cell file's section."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from lattice_jax.drawings.cards import Card, numbers_in

# These do not bear on the statics of a rod, or on its undamped waves.
HARMLESS = ("CONDUCTIVITY", "SPECIFICHEAT", "EXPANSION", "ELECTRICALCONDUCTIVITY", "DEPVAR")
READ = ("ELASTIC", "HYPERELASTIC", "DEFORMATIONPLASTICITY", "PLASTIC", "DENSITY")
# For each law of rubber: how many constants add up to half the shear modulus, and the place of D1.
_RUBBERS = {"NEOHOOKE": (1, 1), "MOONEY-RIVLIN": (2, 2), "YEOH": (1, 3)}
_FIRST_ORDER = {"REDUCEDPOLYNOMIAL": "NEOHOOKE", "POLYNOMIAL": "MOONEY-RIVLIN"}


class Material(NamedTuple):
    # In place of a Young's modulus that is not known, the table has the reason.
    table: dict[str, Any]
    notes: list[str]


def _elastic(card: Card, material: Material) -> None:
    law = card.options.get("TYPE", "ISO").upper()
    numbers = card.numbers(0)
    if not law.startswith("ISO"):
        material.table["young"] = f"line {card.line}: *ELASTIC of the type {law} cannot be read"
    elif numbers:
        material.table.update(zip(("young", "poisson"), numbers, strict=False))
        if len(card.rows) > 1:
            material.notes.append(
                f"line {card.line}: *ELASTIC depends on temperature; its first row is taken"
            )


def _rubber(card: Card, material: Material) -> None:
    names = card.options.keys() - {"N", "POISSON", "MODULI"} or {"POLYNOMIAL"}
    law = ", ".join(sorted(names))
    law = _FIRST_ORDER.get(law, law) if card.options.get("N", "1") == "1" else law
    if law not in _RUBBERS or not card.rows:
        material.table["young"] = f"line {card.line}: *HYPERELASTIC, {law} cannot be read"
        return
    count, place = _RUBBERS[law]
    numbers = [*card.numbers(0), 0, 0, 0]
    rigidity = 2 * sum(numbers[:count])
    ratio = rigidity * numbers[place] / 2  # The bulk modulus is 2 / D1.
    poisson = (3 - 2 * ratio) / (6 + 2 * ratio)
    if "POISSON" in card.options:
        poisson = numbers_in(card.line, [card.options["POISSON"]])[0]
    material.table.update(young=2 * rigidity * (1 + poisson), poisson=poisson)
    material.notes.append(
        f"line {card.line}: *HYPERELASTIC is read as linear, with its modulus at small strain, "
        f"{material.table['young']:.6g}"
    )


def _plastic(card: Card, material: Material) -> None:
    rows = [[*card.numbers(n), 0][:2] for n in range(len(card.rows))]
    young = material.table["young"]
    law = card.options.get("HARDENING", "ISOTROPIC").upper()
    if law not in ("ISOTROPIC", "KINEMATIC") or not rows or isinstance(young, str):
        material.notes.append(f"line {card.line}: this *PLASTIC is not read; the rods stay elastic")
        return
    stress, strain = rows[0]
    later, further = rows[:2][-1]
    slope = max((later - stress) / (further - strain), 0.0) if further > strain else 0.0
    material.table.update(yield_stress=stress, hardening=slope / (young + slope))
    if len(rows) > 2 or (len(rows) == 2 and not slope and later != stress):
        material.notes.append(
            f"line {card.line}: of *PLASTIC only the yield stress and the first rise are read"
        )


def material_of(name: str, cards: Sequence[Card]) -> Material:
    material = Material({"young": f"the material '{name}' has no *ELASTIC"}, [])
    for card in sorted(cards, key=lambda x: READ.index(x.keyword)):
        if card.keyword == "ELASTIC":
            _elastic(card, material)
        elif card.keyword == "HYPERELASTIC":
            _rubber(card, material)
        elif card.keyword == "PLASTIC":
            _plastic(card, material)
        elif card.keyword == "DEFORMATIONPLASTICITY":
            material.table.update(zip(("young", "poisson"), card.numbers(0), strict=False))
            material.notes.append(
                f"line {card.line}: of *DEFORMATION PLASTICITY only the elastic constants are read"
            )
        elif card.rows:
            material.table["density"] = card.numbers(0)[0]
            if len(card.rows) > 1:
                material.notes.append(
                    f"line {card.line}: *DENSITY depends on temperature; its first row is taken"
                )
    return material
