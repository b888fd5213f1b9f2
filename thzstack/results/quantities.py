"""The pairs of curves that a figure can show, each with its two errors."""

import numpy as np

from thzstack.arrays import Complexes
from thzstack.errors import InputError, choice
from thzstack.geometry.ellipsometry import Ellipsometry
from thzstack.geometry.reflection import Reflection
from thzstack.optics.fresnel import wavenumber
from thzstack.results.base import ResultBase, measured_transfer_of
from thzstack.results.columns import Headline, conductance_parts, headline
from thzstack.sample.materials import Constant
from thzstack.sample.models import conductivity_of
from thzstack.sample.multilayer import (
    Multilayer,
    excited_thickness,
    has_unknown_sheet,
    unknown_indices,
)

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
    """A quantity's or a power ratio's name, refused if the stack's unknown does not have it."""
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
    """Whether the reference holds something other than air in the unknown's place."""
    return any(unknown.replaces != Constant(1.0) for unknown in unknown_indices(stack))


def chosen_quantity(quantity: str | None, stack: Multilayer, usual: str = "index") -> str:
    if quantity is not None:
        return quantity_name(quantity, stack)
    return "sheet_conductance" if has_unknown_sheet(stack) else usual


def parts_of(result: ResultBase, name: str) -> tuple[Headline, Headline]:
    """The two curves that show a quantity. Conductance is in mS."""
    if name in POWER_RATIOS:
        return _power_ratio(result, name)
    if name == "index":
        return headline(result)
    if name == "absorption":
        scale = 2e4 * wavenumber(result.frequency)
        stds = scale * result.k_std, scale * result.k_total_std
        return headline(result)[0], Headline(name, result.absorption, *stds)
    errors = (result.n_std, result.k_std), (result.n_total_std, result.k_total_std)
    if name == "loss_tangent":
        # δ is twice the argument of n + ik, and d tan δ = (1 + tan² δ) dδ.
        tangent = result.loss_tangent
        gain = 2 * (1 + tangent**2) / np.abs(result.permittivity)
        both = [gain * np.hypot(result.k * n, result.n * k) for n, k in errors]
        return parts_of(result, "permittivity")[0], Headline(name, tangent, *both)
    if name == "sheet_conductance":
        return conductance_parts(result)
    values = getattr(result, name)
    slope: Complexes = 2 * result.index
    if name != "permittivity":
        slope = conductivity_of(slope, result.frequency)
    # To first order, with the errors of n and k taken as independent.
    real = [np.hypot(slope.real * n, slope.imag * k) for n, k in errors]
    imag = [np.hypot(slope.imag * n, slope.real * k) for n, k in errors]
    names = f"{name}_real", f"{name}_imag"
    return Headline(names[0], values.real, *real), Headline(names[1], values.imag, *imag)


def main_part(result: ResultBase, name: str) -> Headline:
    """The curve that has the quantity's own name, or else the first."""
    first, second = parts_of(result, name)
    return second if second.name == name else first


def _power_ratio(result: ResultBase, name: str) -> tuple[Headline, Headline]:
    """The transmittance and the absorbance, or the reflectance and the phase, with no errors."""
    if (transfer := measured_transfer_of(result)) is None:
        raise InputError(
            f"The {name} comes from the traces of one measurement, which a series' result and a "
            "model do not keep. Extract that measurement on its own, or choose another quantity."
        )
    is_reflection = isinstance(result.settings.geometry, Reflection)
    is_ellipsometry = isinstance(result.settings.geometry, Ellipsometry)
    if name != (fitting := "psi" if is_ellipsometry else POWER_RATIOS[is_reflection]):
        raise InputError(f"This measurement's geometry gives no {name}. Ask for {fitting!r}.")
    ratio, unknown = np.abs(transfer) ** 2, np.full(transfer.shape, np.nan)
    if is_ellipsometry:
        psi, delta = (Headline(x, getattr(result, x), unknown, unknown) for x in ("psi", "delta"))
        return psi, delta
    phase = np.angle(transfer)
    phase[result.valid] = np.unwrap(phase[result.valid])  # Noise elsewhere would add 2π at random.
    other, values = ("phase", phase) if is_reflection else ("absorbance", -np.log10(ratio))
    return Headline(name, ratio, unknown, unknown), Headline(other, values, unknown, unknown)
