"""The pairs of curves that a figure can show, each with its two errors."""

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError, choice
from thzstack.geometry import traits
from thzstack.optics.fresnel import wavenumber
from thzstack.results.base import ResultBase, measured_transfer_of
from thzstack.results.columns import Headline, conductance_curves, headline
from thzstack.sample.materials import Constant
from thzstack.sample.models import conductivity_of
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
    """Return the standard name of a quantity as a user wrote it.

    It is one of ``QUANTITIES`` or ``POWER_RATIOS``. One that the stack's unknown lacks is refused.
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


def parts_of(result: ResultBase, name: str) -> tuple[Headline, Headline]:
    """Return the two curves that show the quantity ``name``, each with its errors.

    They are the two parts of a complex quantity. The absorption comes after n, and the loss tangent
    after Re ε. Conductance is in mS.
    """
    if name in POWER_RATIOS:
        return _measured_curves(result, name)
    if name == "index":
        return headline(result)
    if name == "absorption":
        per_k = 2e4 * wavenumber(result.frequency)
        stds = per_k * result.k_std, per_k * result.k_total_std
        return headline(result)[0], Headline(name, result.absorption, *stds)
    if name == "loss_tangent":
        return _complex_curves(result, "permittivity")[0], _loss_tangent_curve(result)
    if name == "sheet_conductance":
        return conductance_curves(result)
    return _complex_curves(result, name)


def _index_errors(result: ResultBase) -> list[tuple[Floats, Floats]]:
    """Return the standard deviations of n and k: first the stated ones, then the totals."""
    return [(result.n_std, result.k_std), (result.n_total_std, result.k_total_std)]


def _loss_tangent_curve(result: ResultBase) -> Headline:
    """Return tan δ with its errors, for which those of n and k are taken as independent."""
    # δ is twice the argument of n + ik, and d tan δ = (1 + tan² δ) dδ.
    tangent = result.loss_tangent
    factor = 2 * (1 + tangent**2) / np.abs(result.permittivity)
    stds = [
        factor * np.hypot(result.k * n_std, result.n * k_std)
        for n_std, k_std in _index_errors(result)
    ]
    return Headline("loss_tangent", tangent, *stds)


def _complex_curves(result: ResultBase, name: str) -> tuple[Headline, Headline]:
    """Return the two parts of the permittivity, the conductivity or the photoconductivity.

    Their errors are to first order, with those of n and k taken as independent.
    """
    values = getattr(result, name)
    slope: Complexes = 2 * result.index
    if name != "permittivity":
        slope = conductivity_of(slope, result.frequency)
    real_stds, imag_stds = [], []
    for n_std, k_std in _index_errors(result):
        real_stds.append(np.hypot(slope.real * n_std, slope.imag * k_std))
        imag_stds.append(np.hypot(slope.imag * n_std, slope.real * k_std))
    return (
        Headline(f"{name}_real", values.real, *real_stds),
        Headline(f"{name}_imag", values.imag, *imag_stds),
    )


def main_curve(result: ResultBase, name: str) -> Headline:
    """Return the one curve that stands for a quantity: itself if real, or else its real part."""
    first, second = parts_of(result, name)
    return second if second.name == name else first


def _measured_curves(result: ResultBase, name: str) -> tuple[Headline, Headline]:
    """Return the two curves of one of the ``POWER_RATIOS``, with NaN for their errors.

    They are the transmittance and the absorbance, the reflectance and the phase, or ψ and Δ. A name
    that does not suit the geometry is refused.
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

    def without_errors(label: str, values: Floats) -> Headline:
        no_error = np.full(values.shape, np.nan)
        return Headline(label, values, no_error, no_error)

    if name == "psi":
        psi, delta = (without_errors(angle, getattr(result, angle)) for angle in ("psi", "delta"))
        return psi, delta
    ratio = np.abs(transfer) ** 2
    if name == "transmittance":
        return without_errors(name, ratio), without_errors("absorbance", -np.log10(ratio))
    phase = np.angle(transfer)
    phase[result.valid] = np.unwrap(phase[result.valid])  # noise elsewhere would add 2π at random
    return without_errors(name, ratio), without_errors("phase", phase)
