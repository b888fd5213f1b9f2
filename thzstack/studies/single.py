"""The main job: from a measurement and a stack to the unknown's index."""

from collections.abc import Sequence

import attrs

from thzstack.errors import enough_memory
from thzstack.experiment.settings import Settings
from thzstack.geometry.base import Geometry
from thzstack.instrument.instrument import Instrument
from thzstack.inversion.single import physical_result, result_of
from thzstack.optics.nodes import Chain
from thzstack.preparation.planning import check_scan
from thzstack.preparation.stages import prepare_scan
from thzstack.regression.diagnosis import diagnose_stack
from thzstack.results.result import Result
from thzstack.roots.problem import Fitter
from thzstack.sample.stack import Stack
from thzstack.solvers.progress import shows_progress
from thzstack.traces.measurement import Measurement
from thzstack.traces.spectrum import Spectrum
from thzstack.warning import announce


@shows_progress
def extract(
    scan: Measurement | Spectrum,
    stack: Stack,
    band: Sequence[float | str] | None = None,
    step: float | str | None = None,
    *,
    model: str | Chain = "gated",
    geometry: Geometry | None = None,
    reference: Stack | None = None,
    fitter: Fitter | str | None = None,
    branch: int = 0,
    causal_unwrap: bool = True,
    instrument: Instrument | None = None,
    match_echoes: bool = True,
) -> Result:
    """Find the complex index of the stack's unknown at each frequency.

    Parameters
    ----------
    scan
        The reference and sample traces, or a :class:`Spectrum`.
    stack
        The sample, with :class:`Unknown` for the index to find.
    band
        The lowest and highest frequency in THz; by default, where both spectra are clear of noise.
        Here and in ``step``, text may name another unit, as in ``"300 GHz"``.
    step
        In THz; by default the scan's resolution, or a spectrum's own frequencies. A larger step
        only leaves points out. For less noise, use :meth:`Result.smoothed`.
    model
        Which echoes to keep: ``"gated"`` (those that the scan recorded), ``"mtmm"`` (all of a
        layer's or none, by Eq. 1), ``"tmm"`` (all), ``"spm"`` (none), or a hand-composed chain.
    geometry
        By default :class:`Transmission` at normal incidence.
    reference
        The stack of the reference scan; by default ``stack`` with what the unknown replaces.
    fitter
        By default :class:`PopulationFitter`. ``"population"`` or ``"newton"`` will do too.
    branch
        The m of Eq. 13 to solve for. 0 is the physical branch, and n rises with m.
    causal_unwrap
        Whether to correct unwrapping's slips of 2π where the sample is opaque.
    instrument
        What is known of the spectrometer's drift and beam; typical values are assumed otherwise.
    match_echoes
        Whether the gated model fits a smooth factor to each resolved echo, which takes out the
        ripple that a real beam or a slightly wrong thickness leaves.

    Returns
    -------
    Result
        n and k at each frequency, with their error bars and any warnings.

    Raises
    ------
    InputError
        For a mistake in the input, before any fitting.

    Warns
    -----
    ThzstackWarning
        Once for each of the result's ``warnings``.

    Examples
    --------
    >>> import thzstack as ts
    >>> stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    >>> scan = ts.simulate(stack, 2 + 0.01j)
    >>> result = ts.extract(scan, stack, band=(0.5, 1.5), step=0.5)
    >>> result.n.round(2).tolist(), result.k.round(2).tolist()
    ([2.0, 2.0, 2.0], [0.01, 0.01, 0.01])
    """
    check_scan(scan)
    settings = Settings(
        band=band,
        step=step,
        model=model,
        geometry=geometry,
        reference=reference,
        fitter=fitter,
        branch=branch,
        causal_unwrap=causal_unwrap,
        instrument=instrument,
        match_echoes=match_echoes,
    )
    with enough_memory("Use a larger step, a narrower band or a shorter window."):
        result = run_and_diagnose(scan, stack, settings)
    announce(result.warnings)
    return result


def run_and_diagnose(scan: Measurement | Spectrum, stack: Stack, settings: Settings) -> Result:
    """Extract n and k from a scan, and look for faults in the given stack of layers.

    Warnings are stored in the result and are not issued. Those about a fault of the stack come
    first. The stack is not examined if ``settings.branch`` asks for a 2π branch other than the
    physical one.
    """
    prepared = prepare_scan(scan, stack, settings)
    if settings.branch:
        return result_of(scan, prepared)
    result, assessment = physical_result(scan, prepared)
    causes = diagnose_stack(scan, assessment, result.warnings)
    return attrs.evolve(result, warnings=[*causes, *result.warnings]) if causes else result
