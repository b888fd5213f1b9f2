"""The choices that go with a measurement and a stack, checked before any fitting."""

from collections.abc import Iterable, Sequence
from typing import TypedDict

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.echoes.models import model_choice
from thzstack.errors import InputError, choice, expect
from thzstack.frequencies import gigahertz_remedy, terahertz
from thzstack.geometry.base import Geometry
from thzstack.geometry.transmission import Transmission
from thzstack.instrument.instrument import Instrument
from thzstack.limits import MAX_FREQUENCIES
from thzstack.optics.nodes import Chain
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.roots.population_fitter import PopulationFitter
from thzstack.roots.problem import Fitter
from thzstack.sample.multilayer import has_unknown
from thzstack.sample.stack import Stack
from thzstack.units import number_range, whole_number

FITTERS: dict[str, type[PopulationFitter | NewtonFitter]] = {
    "population": PopulationFitter,
    "newton": NewtonFitter,
}


def _band(band: Sequence[float | str] | None) -> tuple[float, float] | None:
    """Return a band as two frequencies in THz above zero, from numbers or text with units."""
    if band is None:
        return None
    if isinstance(band, Iterable) and not isinstance(band, str):
        band = [terahertz(end, "An end of the band") for end in band]
    low, high = number_range(band, "band", "THz, such as [0.2, 2.0]")
    if low <= 0:
        raise InputError(f"The band starts at {low:g} THz. It must start above zero.")
    return low, high


def _step(step: float | str | None) -> float | None:
    """Return a frequency step in THz, and refuse one that is not positive."""
    if step is None:
        return None
    step = terahertz(step, "The step")
    if step <= 0:
        raise InputError(f"The step is {step:g} THz. It must be positive.")
    return step


def geometry_or_default(geometry: Geometry | None) -> Geometry:
    return Transmission() if geometry is None else geometry


def _fitter(fitter: Fitter | str | None) -> Fitter:
    """Return the given fitter, or the one of that name; a PopulationFitter for None."""
    if isinstance(fitter, str):
        return FITTERS[choice(fitter, FITTERS, "fitter")]()
    return PopulationFitter() if fitter is None else fitter


def instrument_or_default(instrument: Instrument | None) -> Instrument:
    return Instrument() if instrument is None else instrument


def _branch(order: int) -> int:
    return whole_number(order, "The branch")


class Keywords(TypedDict, total=False):
    """The keywords of :func:`extract` that other functions take too."""

    model: str | Chain
    geometry: Geometry | None
    reference: Stack | None
    fitter: Fitter | str | None
    branch: int
    causal_unwrap: bool
    instrument: Instrument | None
    match_echoes: bool


@attrs.frozen(kw_only=True)
class Settings:
    """The keywords of :func:`extract`, as a result or a job keeps them.

    Attributes
    ----------
    band
        The lowest and highest frequency in THz; by default, where both spectra are clear of noise.
    step
        The frequency step in THz; by default the scan's resolution. A larger one only leaves
        points out: for less noise, use :meth:`Result.smoothed`.
    model
        Which echoes to keep: ``"gated"``, ``"mtmm"``, ``"tmm"``, ``"spm"``, or a :class:`Chain`.
    geometry
        By default :class:`Transmission` at normal incidence.
    reference
        The stack of the reference scan; by default the sample's, with what the unknown replaces.
    fitter
        By default :class:`PopulationFitter`. ``"population"`` or ``"newton"`` will do too.
    branch
        The m of Eq. 13 to solve for. 0 is the physical branch.
    causal_unwrap
        Whether to correct unwrapping's slips of 2π where the sample is opaque.
    instrument
        What is known of the spectrometer's drift and beam.
    match_echoes
        Whether the gated model fits a smooth factor to each resolved echo.
    """

    band: tuple[float, float] | None = attrs.field(default=None, converter=_band)
    step: float | None = attrs.field(default=None, converter=_step)
    model: str | Chain = attrs.field(default="gated", converter=model_choice)
    geometry: Geometry = attrs.field(default=Transmission(), converter=geometry_or_default)
    reference: Stack | None = None
    fitter: Fitter = attrs.field(default=PopulationFitter(), converter=_fitter)
    branch: int = attrs.field(default=0, converter=_branch)
    causal_unwrap: bool = True
    instrument: Instrument = attrs.field(default=Instrument(), converter=instrument_or_default)
    match_echoes: bool = True

    def __attrs_post_init__(self) -> None:
        """Refuse a wrong type, an unknown in the reference, or too many frequencies."""
        expect(self.geometry, Geometry, "geometry")
        expect(self.fitter, Fitter, "fitter")
        expect(self.causal_unwrap, bool, "causal_unwrap")
        expect(self.instrument, Instrument, "instrument")
        expect(self.match_echoes, bool, "match_echoes")
        if self.reference is not None:
            expect(self.reference, Stack, "reference")
            if has_unknown(self.reference):
                raise InputError("The reference stack holds an unknown. Give every index in it.")
        if self.band and self.step:
            _frequency_count(self.band, self.step)


def frequencies_of(settings: Settings) -> Floats:
    """Return the evenly spaced frequencies in THz that span the settings' band.

    They lie ``settings.step`` apart. Neither the band nor the step may be None.
    """
    assert settings.band is not None
    assert settings.step is not None
    steps = settings.step * np.arange(_frequency_count(settings.band, settings.step))
    return np.asarray(np.round(settings.band[0] + steps, 13), float)


def _frequency_count(band: tuple[float, float], step: float) -> int:
    """Return how many frequencies a band holds at this step, and refuse too many."""
    steps = (band[1] - band[0]) / step + 1e-9
    if steps >= MAX_FREQUENCIES:
        remedy = gigahertz_remedy(*band) or "Use a larger step or a narrower band."
        raise InputError(
            f"A step of {step:g} THz gives {steps:.3g} frequencies, over the limit of "
            f"{MAX_FREQUENCIES:,}. {remedy}"
        )
    return int(steps) + 1
