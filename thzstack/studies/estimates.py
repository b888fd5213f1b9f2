"""The paper's closed-form estimate and bounds, for users to see."""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.experiment.settings import Settings
from thzstack.geometry.transmission import surroundings
from thzstack.optics.single_pass import branch_spacing, effective_index, thin_film_admittance
from thzstack.preparation.stages import PreparedScan, prepare_scan
from thzstack.sample.crystal import unknown_rays
from thzstack.sample.dilution import Mixing, mixture_in
from thzstack.sample.multilayer import crystals_of
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement
from thzstack.traces.spectrum import Spectrum
from thzstack.units import VACUUM_IMPEDANCE


@attrs.frozen(eq=False)
class SinglePass:
    """The estimate that ignores every echo.

    Attributes
    ----------
    frequency
        In THz.
    index, n, k
        n + ik by Eqs. 11 and 12, and its two parts.
    lower, upper
        The bounds on n of Eq. 14.
    peak_delay
        The paper's Δt in ps: from peak to peak, and so a whole number of time steps.
    effective_index
        Eq. 2, with the group index of what the unknown replaces in place of air's 1.
    """

    frequency: Floats
    index: Complexes
    lower: Floats
    upper: Floats
    peak_delay: float
    effective_index: float

    @property
    def n(self) -> Floats:
        """The refractive index, from the phase of one pass through the sample.

        Echoes are ignored, as in Eq. 11 of the paper on which this package is based.
        """
        return self.index.real

    @property
    def k(self) -> Floats:
        """The extinction coefficient, from the loss in one pass through the sample.

        Echoes are ignored, as in Eq. 12 of the paper on which this package is based.
        """
        return self.index.imag


def single_pass(
    scan: Measurement | Spectrum,
    stack: Stack,
    band: Sequence[float] | None = None,
    step: float | None = None,
) -> SinglePass:
    """Estimate n + ik in closed form, from one pass through the sample with no echoes.

    These are the paper's Eqs. 2, 11, 12 and 14, for transmission at normal incidence. They give the
    seed of :func:`extract`.

    Parameters
    ----------
    scan
        The reference and sample traces, or a :class:`Spectrum`.
    stack
        The sample. Its unknown must be a layer.
    band
        The lowest and highest frequency in THz; by default, where both spectra are clear of noise.
    step
        The frequency step in THz; by default the scan's resolution.

    Returns
    -------
    SinglePass
        The estimate of n + ik that ignores every echo, and the bounds on n.
    """
    prepared = prepare_scan(scan, stack, Settings(band=band, step=step, model="spm"))
    stacks = prepared.stacks
    _check_one_pulse(prepared)
    if not stacks.through_unknown or prepared.model.optics[0].media[-1].index is None:
        raise InputError(
            "The single-pass estimate needs the unknown to be a layer, not a half-space or a sheet."
        )
    index = prepared.problem.guesses[0][0]
    half = branch_spacing(prepared.frequency, stacks.path.distance) / 2
    delay = float(prepared.pair.peak_delay[0])
    effective = float(
        effective_index(np.array(delay), stacks.path.distance, stacks.replaced_group_index)
    )
    unmixed = Mixing.of(mixture_in(stack), prepared.frequency).inclusion_index
    lower, upper = (unmixed(index + side * half).real for side in (-1, 1))
    return SinglePass(prepared.frequency, unmixed(index), lower, upper, delay, effective)


def tinkham(
    scan: Measurement | Spectrum,
    stack: Stack,
    band: Sequence[float] | None = None,
    step: float | None = None,
) -> tuple[Floats, Complexes]:
    """Return the sheet conductance of a thin film by Tinkham's formula.

    It is (n₁ + n₂)(1/TF − 1)/Z0, with the indices of the nearest thick media on either side of the
    unknown. It ignores thin layers and every echo, so it is for comparison with :func:`extract`.

    Parameters
    ----------
    scan
        The reference and sample traces, in transmission at normal incidence.
    stack
        The sample. Its unknown must be a layer or a sheet.
    band
        The lowest and highest frequency in THz; by default, where both spectra are clear of noise.
    step
        The frequency step in THz; by default the scan's resolution.

    Returns
    -------
    frequency
        numpy.ndarray: In THz.
    conductance
        numpy.ndarray: The complex sheet conductance in siemens.
    """
    prepared = prepare_scan(scan, stack, Settings(band=band, step=step, model="spm"))
    _check_one_pulse(prepared)
    if prepared.model.optics[0].media[-1].index is None:
        raise InputError("Tinkham's formula is for a film. Make the unknown a layer or a sheet.")
    transfer, sample = prepared.spectra.transfer[0], prepared.model.optics[0]
    admittance = thin_film_admittance(transfer, surroundings(sample))
    return prepared.frequency, admittance / VACUUM_IMPEDANCE


def _check_one_pulse(prepared: PreparedScan) -> None:
    """Refuse a sample whose crystal does not suit a formula for a single pulse.

    That is a crystal that splits the pulse in two, or whose ordinary or extraordinary index is
    unknown.
    """
    crystals = crystals_of(prepared.stacks.sample)
    if prepared.stacks.split_distance or any(map(unknown_rays, crystals)):
        raise InputError(
            "This formula assumes a single pulse, but a crystal in the sample or the reference "
            "splits it in two. Use extract, which models both. Or measure again with the crystal "
            "turned so that the pulse meets one index: an axis at 0 degrees for the extraordinary "
            "one, or at 90 for the ordinary one."
        )
