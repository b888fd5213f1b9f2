"""The stages from a pair of traces to a seeded problem, for one row of traces or many at once."""

from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.echoes.cuts import cut_alike
from thzstack.echoes.forward import Distortion, ForwardModel, build_model
from thzstack.echoes.models import AllEchoes, EchoModel, NoEchoes, echo_model
from thzstack.echoes.spectra import GatedSpectra, Spectra, spectra_of
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import EchoWindow
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.geometry import traits
from thzstack.instrument.bypass import Bypass, without_bypass
from thzstack.instrument.drift import Drift, find_drift
from thzstack.instrument.mismatch import factors_of
from thzstack.preparation.branch_choice import ProblemAt, choose_branch
from thzstack.preparation.gate_timing import place_gates
from thzstack.preparation.inspection import Inspection, inspect
from thzstack.preparation.offset import may_be_misplaced, with_offsets
from thzstack.preparation.planning import (
    check_sweep,
    fitted_frequencies,
    stacks_of,
    with_band_and_step,
)
from thzstack.preparation.sign import find_signs
from thzstack.preparation.sweep_branch import choose_echo_order, choose_sweep_branch
from thzstack.roots.constant_index import constant_index
from thzstack.roots.problem import Problem, phase_tells_branch
from thzstack.roots.seeds import seed_problem
from thzstack.roots.split_pulse import unknown_ray_alone, unknown_ray_of_sweep
from thzstack.sample.multilayer import unknown_slabs
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Scan, expect_scan, pair_of
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import Phase, unwrap
from thzstack.traces.sweep import Pair, Sweep
from thzstack.traces.sweep_phase import SweepPhase, unwrap_sweep


class ThicknessTie(NamedTuple):
    """A thickness found from the same scan, and its shift in um by each assumed uncertainty."""

    layer: str
    shifts: Mapping[str, float]


@attrs.frozen(eq=False)
class PreparedScan:
    """What the stages of :func:`prepare` made of one measurement. Arrays are (rows, ...)."""

    stack: Stack
    settings: Settings  # with the band and the step chosen
    pair: Pair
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
    def matches_echoes(self) -> bool:
        """Whether the modelled echoes may be adjusted to the measured ones. A sweep's are not."""
        return self.settings.match_echoes and not isinstance(self.pair, Sweep)

    @property
    def stacks(self) -> StackPair:
        return self.model.stacks

    @property
    def window(self) -> EchoWindow:
        return self.model.window

    @property
    def spectra(self) -> Spectra:
        return self.model.spectra

    @property
    def frequency(self) -> Floats:
        return self.problem.frequency

    @property
    def has_recorded_echoes(self) -> bool:
        """True if the model has just the echoes that were recorded: gated, or all of a sweep's."""
        echoes = self.model.echoes
        return echoes.gated or (isinstance(self.pair, Sweep) and isinstance(echoes, AllEchoes))

    @property
    def step(self) -> float:
        """The step between the frequencies in THz; the usual one if they are a sweep's own."""
        return self.settings.step or self.pair.resolution

    @property
    def oversampling(self) -> float:
        """How many neighbouring frequencies share one independent value of the noise."""
        if not isinstance(self.spectra, GatedSpectra):
            return max(1.0, self.pair.resolution / self.step)
        length = max(self.spectra.reference.length.max(), self.spectra.sample.length.max())
        return max(1.0, 1 / float(length * self.step))

    def branch_known(self, frequency: Floats) -> Flags | bool:
        """True where the phase's multiple of 2π is known, or does not matter."""
        return self.phase.known_at(frequency) if phase_tells_branch(self.problem) else True

    def at(self, frequency: Floats) -> "PreparedScan":
        """Return a copy with the model and its equation rebuilt at these frequencies in THz."""
        spectra = spectra_of(self.pair, self.window, frequency, self.inspection.humidity)
        distortion = distortion_at(frequency, self.drift, self.inspection)
        model = build_model(self.stacks, self.model.echoes, self.window, spectra, distortion)
        problem = seed_problem(model, self.phase, self.constant_index)
        return attrs.evolve(self, model=model, problem=problem)


def prepare(
    pair: Pair,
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
    if isinstance(pair, Sweep):
        return _prepare_sweep(pair, stack, settings, stacks, echoes)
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
    spectra = spectra_of(pair, window, frequency, inspection.humidity)
    distortion = distortion_at(frequency, drift, inspection)
    model = build_model(stacks, echoes, window, spectra, distortion)
    problem = seed_problem(model, phase, constant)

    return PreparedScan(
        stack, settings, pair, bypass, phase, drift, constant, inspection, model, problem
    )


def _prepare_sweep(
    sweep: Sweep, stack: Stack, settings: Settings, stacks: StackPair, echoes: EchoModel
) -> PreparedScan:
    """Take a sweep through those stages of :func:`prepare` that need no pulse.

    A sweep records every echo, so all gates are open, and no echo is matched.
    """
    check_sweep(sweep, settings)
    echoes = AllEchoes() if echoes.gated else echoes
    drift, constant = _drift_and_constant(sweep, stacks, echoes, settings)
    window = echoes.window(sweep, stacks, drift.delay)

    def phase_of(ratio: Sweep) -> SweepPhase:
        """Return a sweep's unwrapped phase, on the branch that is likeliest in transmission."""
        one_ray = unknown_ray_of_sweep(ratio, stacks) if stacks.split_distance else ratio
        if not settings.causal_unwrap:
            return unwrap_sweep(one_ray)
        with_echoes, without = (
            row_problems(ratio, stacks, model, window, drift, constant)
            for model in (echoes, NoEchoes())
        )
        return choose_sweep_branch((with_echoes, without), one_ray, stacks, unwrap_sweep(one_ray))

    phase = phase_of(sweep)
    if stacks.through_unknown and sweep.delay < stacks.path.arrival(np.ones(1)):
        of_conjugate = phase_of(sweep.conjugate()).cost
        if np.isfinite(of_conjugate):
            phase = attrs.evolve(phase, against_sign=phase.cost - of_conjugate)
    is_reflected = unknown_slabs(stacks.sample) and not (
        stacks.through_unknown or stacks.splits_pulse
    )
    if settings.causal_unwrap and is_reflected and constant is not None:
        problem_at = row_problems(sweep, stacks, echoes, window, drift, constant)
        phase, constant = choose_echo_order(problem_at, sweep, stacks, phase, constant)
        window = echoes.window(sweep, stacks, drift.delay, constant.real[:, 0])
    spectra = spectra_of(sweep, window, fitted_frequencies(settings, sweep))
    model = build_model(stacks, echoes, window, spectra, drift.distortion(spectra.frequency, {}))
    problem = seed_problem(model, phase, constant)
    return PreparedScan(
        stack, settings, sweep, Bypass(), phase, drift, constant, Inspection(), model, problem
    )


def _drift_and_constant(
    pair: Pair, stacks: StackPair, echoes: EchoModel, settings: Settings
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


def prepare_scan(scan: Scan, stack: Stack, settings: Settings) -> PreparedScan:
    """Turn one measurement into the equation that a fitter solves for the unknown.

    The equation sets the modelled transfer function of ``stack`` equal to the measured one. The
    steps are those of :func:`prepare`: they choose the band, unwrap the phase, find the drift, cut
    the traces, and build the model with a starting index.
    """
    expect_scan(scan)
    return prepare(pair_of(scan), stack, settings)


def row_problems(
    pair: Pair,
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
        spectra = spectra_of(pair.rows[row], row_window, frequency)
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
