"""The stages from a pair of traces to a seeded problem, for one row of traces or many at once."""

from collections.abc import Mapping
from typing import NamedTuple

import attrs

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.echoes.cuts import cut_alike
from thzstack.echoes.forward import Distortion, ForwardModel, build_model
from thzstack.echoes.models import EchoModel, echo_model
from thzstack.echoes.spectra import GatedSpectra
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import EchoWindow
from thzstack.errors import expect
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.geometry import traits
from thzstack.instrument.bypass import Bypass, without_bypass
from thzstack.instrument.drift import Drift, find_drift
from thzstack.instrument.mismatch import factors_of
from thzstack.preparation.branch_choice import ProblemAt, choose_branch
from thzstack.preparation.gate_timing import place_gates
from thzstack.preparation.inspection import Inspection, inspect
from thzstack.preparation.offset import may_be_misplaced, with_offsets
from thzstack.preparation.planning import stacks_of, with_band_and_step
from thzstack.preparation.sign import find_signs
from thzstack.roots.constant_index import constant_index
from thzstack.roots.problem import Problem, phase_tells_branch
from thzstack.roots.seeds import seed_problem
from thzstack.roots.split_pulse import unknown_ray_alone
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement, pair_of
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import Phase, unwrap


class ThicknessTie(NamedTuple):
    """A thickness found from the same scan, and its shift in um by each assumed uncertainty."""

    layer: str
    shifts: Mapping[str, float]


@attrs.frozen(eq=False)
class PreparedScan:
    """What the stages of :func:`prepare` made of one measurement. Arrays are (rows, ...)."""

    stack: Stack
    settings: Settings  # with the band and the step chosen
    pair: TracePair
    bypass: Bypass
    phase: Phase
    drift: Drift
    constant_index: Complexes | None
    inspection: Inspection
    model: ForwardModel
    problem: Problem
    #: Set by a study that measures with the echoes, so uncertainties must act on them too.
    fits_echoes: bool = False
    thickness_tie: ThicknessTie | None = None

    @property
    def stacks(self) -> StackPair:
        return self.model.stacks

    @property
    def window(self) -> EchoWindow:
        return self.model.window

    @property
    def spectra(self) -> GatedSpectra:
        return self.model.spectra

    @property
    def frequency(self) -> Floats:
        return self.problem.frequency

    @property
    def oversampling(self) -> float:
        """How many neighbouring frequencies share one independent value of the noise."""
        length = max(self.spectra.reference.length.max(), self.spectra.sample.length.max())
        return max(1.0, 1 / float(length * (self.settings.step or float("inf"))))

    def branch_known(self, frequency: Floats) -> Flags | bool:
        """True where the phase's multiple of 2π is known, or does not matter."""
        return self.phase.known_at(frequency) if phase_tells_branch(self.problem) else True

    def model_at(self, frequency: Floats, window: EchoWindow) -> ForwardModel:
        """Return the model of the transfer function, rebuilt at ``frequency`` in THz.

        ``window`` gives the times at which the reference and sample traces are cut.
        """
        spectra = GatedSpectra.of(self.pair, window, frequency, self.inspection.humidity)
        distortion = distortion_at(frequency, self.drift, self.inspection)
        return build_model(self.stacks, self.model.echoes, window, spectra, distortion)

    def at(self, frequency: Floats) -> "PreparedScan":
        """Return a copy with the model and its equation rebuilt at these frequencies in THz."""
        model = self.model_at(frequency, self.window)
        problem = seed_problem(model, self.phase, self.constant_index)
        return attrs.evolve(self, model=model, problem=problem)


def prepare(
    pair: TracePair,
    stack: Stack,
    settings: Settings,
    echoes: EchoModel | None = None,
    earlier: PreparedScan | None = None,
) -> PreparedScan:
    """Turn a pair of traces into the equation that a fitter solves for the unknown.

    The equation sets the modelled transfer function of ``stack`` equal to the measured one: TF_mod
    = TF_exp.

    The steps are to choose the band, remove any light that bypassed the sample, unwrap the phase,
    find the drift, cut the traces and time the echoes, choose the 2π branch, compare the echoes
    with the model's, and build the model with a starting index. ``echoes`` says how echoes are
    modelled; if it is None, the ``settings`` decide. ``earlier`` is the same scan and stack,
    prepared for another band; its drift and constant index, which are slow to find, are then kept.
    """
    settings = with_band_and_step(settings, stacks_of(stack, settings), pair)
    stacks = stacks_of(stack, settings)
    echoes = echoes or echo_model(settings.model, stack)
    frequency = frequencies_of(settings)

    pair, bypass = without_bypass(pair, stacks)
    phase = unwrap_phase(pair, stacks, causal=settings.causal_unwrap)
    if earlier is None:
        drift, constant = _drift_and_constant(pair, stacks, echoes, settings)
    else:
        drift, constant = earlier.drift, earlier.constant_index
    window = place_gates(pair, stacks, echoes, phase, drift, constant)
    if settings.causal_unwrap:
        problem_at = row_problems(pair, stacks, echoes, window, drift, constant)
        phase = choose_branch(problem_at, pair, stacks, phase)
    inspection = inspect(
        pair, stacks, echoes, window, phase, drift, constant, matching=settings.match_echoes
    )
    spectra = GatedSpectra.of(pair, window, frequency, inspection.humidity)
    distortion = distortion_at(frequency, drift, inspection)
    model = build_model(stacks, echoes, window, spectra, distortion)
    problem = seed_problem(model, phase, constant)

    return PreparedScan(
        stack, settings, pair, bypass, phase, drift, constant, inspection, model, problem
    )


def _drift_and_constant(
    pair: TracePair, stacks: StackPair, echoes: EchoModel, settings: Settings
) -> tuple[Drift, Complexes | None]:
    """Return the drift between the two scans, and the best-fitting constant index.

    That frequency-independent index is fitted with the drift taken out of the sample trace. It is
    None if it is needed neither as a starting value nor to time the echoes. The drift includes the
    sign of an ellipsometer's p trace and the offset of a reference mirror, where those must be
    found from the traces.
    """
    if traits.leaves_sign_open(stacks.geometry):
        drift = find_signs(pair, stacks, echoes)
    else:
        drift = find_drift(pair, stacks, echoes)
    constant = constant_index(pair, stacks, echoes, drift)
    if not may_be_misplaced(pair, stacks):
        return drift, constant
    moved = with_offsets(drift, pair, stacks, echoes, constant, settings.instrument)
    if moved is drift:
        return drift, constant
    return moved, constant_index(pair, stacks, echoes, moved)


def prepare_scan(scan: Measurement, stack: Stack, settings: Settings) -> PreparedScan:
    """Turn one measurement into the equation that a fitter solves for the unknown.

    The equation sets the modelled transfer function of ``stack`` equal to the measured one. The
    steps are those of :func:`prepare`: they choose the band, unwrap the phase, find the drift, cut
    the traces, and build the model with a starting index.
    """
    expect(scan, Measurement, "The scan")
    return prepare(pair_of(scan), stack, settings)


def row_problems(
    pair: TracePair,
    stacks: StackPair,
    echoes: EchoModel,
    window: EchoWindow,
    drift: Drift,
    constant: Complexes | None,
) -> ProblemAt:
    """Return a function that builds the equation for one measurement's unknown index.

    The equation sets the modelled transfer function equal to the measured one. The function takes
    the measurement's number in ``pair``, the frequencies in THz, and its unwrapped phase.
    ``constant`` is each measurement's best frequency-independent index, for use as a starting
    value, or None if it was not computed.
    """

    def problem_at(row: int, frequency: Floats, phase: Phase) -> Problem:
        """Return the equation for the unknown index of the measurement numbered ``row``.

        It sets the modelled transfer function equal to the measured one at ``frequency`` in THz. It
        comes with a starting index on the 2π branch that the unwrapped ``phase`` selects.
        """
        row_window = window.row(row)
        distortion = Distortion(drift.row(row).log(frequency))
        spectra = GatedSpectra.of(pair.rows[row], row_window, frequency)
        model = build_model(stacks, echoes, row_window, spectra, distortion)
        return seed_problem(model, phase, None if constant is None else constant[row, None])

    return problem_at


def distortion_at(frequency: Floats, drift: Drift, inspection: Inspection) -> Distortion:
    """Return the instrument's effects on the model at ``frequency`` in THz.

    They are the ``drift`` between the two scans, and factors that correct the modelled echoes'
    delay and amplitude. Those factors come from ``inspection``, the comparison of the measured
    echoes with the modelled ones.
    """
    return drift.distortion(frequency, factors_of(inspection.mismatches, frequency))


def unwrap_phase(pair: TracePair, stacks: StackPair, *, causal: bool) -> Phase:
    """Return the unwrapped phase of the measured transfer function.

    If a birefringent crystal splits the pulse, it is the phase of the ray whose index is unknown.
    With ``causal``, errors of 2π across opaque absorption lines are corrected by the Kramers-Kronig
    relation, provided that the pulse passed through the unknown.
    """
    if stacks.split_distance:
        return unwrap(
            unknown_ray_alone(pair, stacks), stacks.band[1], cut_alike if causal else None
        )
    # Only a pulse that passed through the sample has a phase that causality ties down.
    return unwrap(pair, stacks.band[1], cut_alike if causal and stacks.through_unknown else None)
