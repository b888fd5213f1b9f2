"""The pairs of curves that a figure can show, each with its two errors."""

import numpy as np

from thzstack.errors import InputError, choice
from thzstack.geometry import traits
from thzstack.results.base import ResultBase, measured_transfer_of
from thzstack.results.columns import (
    CurveWithErrors,
    complex_curves,
    conductance_curves,
    headline,
    real_curve,
)
from thzstack.sample.materials import Constant
from thzstack.sample.multilayer import (
    Multilayer,
    excited_thickness,
    has_unknown_sheet,
    unknown_indices,
)

#: The quantities of the unknown itself.
QUANTITIES = (
    "index",
    "absorption",
    "permittivity",
    "loss_tangent",
    "conductivity",
    "photoconductivity",
    "sheet_conductance",
)
#: These belong to the whole sample and not to the unknown: |TF_exp|², or an ellipsometer's ψ.
POWER_RATIOS = ("transmittance", "reflectance", "psi")


def quantity_name(quantity: str, stack: Multilayer) -> str:
    """Return the standard name of the quantity that a user typed, as "index" for "n".

    A name that is not in ``QUANTITIES`` or ``POWER_RATIOS`` is refused. So is one that does not
    apply to the stack's unknown, such as the index of a conducting sheet.
    """
    word = str(quantity).strip().replace(" ", "_").replace("-", "_")
    name = "index" if word in ("n", "k") else choice(word, QUANTITIES + POWER_RATIOS, "quantity")
    if has_unknown_sheet(stack) and name not in ("sheet_conductance", *POWER_RATIOS):
        raise InputError(
            f"A sheet has no thickness, and so no {name}. Ask for 'sheet_conductance', or make it "
            "a layer."
        )
    if name == "sheet_conductance" and not (has_unknown_sheet(stack) or excited_thickness(stack)):
        raise InputError("A half-space has no sheet conductance. Ask for 'conductivity'.")
    return name


def replaces_material(stack: Multilayer) -> bool:
    """True if the reference holds something other than air in the unknown's place."""
    return any(unknown.replaces != Constant(1.0) for unknown in unknown_indices(stack))


def chosen_quantity(quantity: str | None, stack: Multilayer, usual: str = "index") -> str:
    """Return the name of the quantity to show: the one asked for, or else the ``usual`` one.

    For an unknown sheet the default is always its conductance.
    """
    if quantity is not None:
        return quantity_name(quantity, stack)
    return "sheet_conductance" if has_unknown_sheet(stack) else usual


def parts_of(result: ResultBase, name: str) -> tuple[CurveWithErrors, CurveWithErrors]:
    """Return the two curves that show the quantity ``name``, each with its errors.

    They are the two parts of a complex quantity. The absorption comes after n, and the loss tangent
    after Re ε. Conductance is in mS.
    """
    if name in POWER_RATIOS:
        return _measured_curves(result, name)
    if name == "index":
        return headline(result)
    if name == "absorption":
        return headline(result)[0], real_curve(result, name)
    if name == "loss_tangent":
        return parts_of(result, "permittivity")[0], real_curve(result, name)
    if name == "sheet_conductance":
        return conductance_curves(result)
    return complex_curves(result, name, (f"{name}_real", f"{name}_imag"))


def main_curve(result: ResultBase, name: str) -> CurveWithErrors:
    """Return the result's main curve for the quantity ``name``, with its errors.

    That is the quantity itself if it is real, and otherwise its real part.
    """
    first, second = parts_of(result, name)
    return second if second.name == name else first


def _measured_curves(result: ResultBase, name: str) -> tuple[CurveWithErrors, CurveWithErrors]:
    """Return two curves that follow directly from the measured transfer function.

    The ``name`` "transmittance" gives that and the absorbance, "reflectance" gives that and the
    phase, and "psi" gives the ellipsometric angles ψ and Δ. Their errors are NaN. An ``InputError``
    is raised if the name does not suit the geometry, or if the result keeps no measured transfer
    function.
    """
    transfer, geometry = measured_transfer_of(result), result.settings.geometry
    if transfer is None:
        raise InputError(
            f"The {name} comes from the traces of one measurement, which a series' result and a "
            "model do not keep. Extract that measurement on its own, or choose another quantity."
        )
    if traits.is_ellipsometry(geometry):
        available = "psi"
    else:
        available = "reflectance" if traits.is_reflection(geometry) else "transmittance"
    if name != available:
        raise InputError(f"This measurement's geometry gives no {name}. Ask for {available!r}.")

    if name == "psi":
        psi, delta = (CurveWithErrors(angle, getattr(result, angle)) for angle in ("psi", "delta"))
        return psi, delta
    ratio = np.abs(transfer) ** 2
    if name == "transmittance":
        return CurveWithErrors(name, ratio), CurveWithErrors("absorbance", -np.log10(ratio))
    phase = np.angle(transfer)
    phase[result.valid] = np.unwrap(phase[result.valid])  # noise elsewhere would add 2π at random
    return CurveWithErrors(name, ratio), CurveWithErrors("phase", phase)
