"""From roots to how far they can be trusted: their budget, the valid points and the warnings."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, squared_magnitude
from thzstack.checks.answered import is_answered
from thzstack.checks.check import Findings
from thzstack.checks.curves import DRIFT_GAIN
from thzstack.checks.notes import harmless_rough_offsets
from thzstack.checks.registry import run_checks, void_points, warnings_by_row
from thzstack.checks.subjects import Assessment, StatedStacks, SweptRatio, Traces
from thzstack.checks.units import IMPOSSIBLE_CODES, InputScale
from thzstack.echoes.stack_pair import StackPair
from thzstack.instrument.bypass import MORE_THAN_AIR
from thzstack.optics.fresnel import wavenumber
from thzstack.optics.transfer import TransferFunction
from thzstack.preparation.stages import PreparedScan
from thzstack.preparation.trial_model import TrialModel
from thzstack.roots.problem import Problem, phase_tells_branch
from thzstack.roots.quality import RootQuality
from thzstack.sample.dilution import inclusion_rows, mixture_in
from thzstack.sample.materials import Tabulated
from thzstack.sample.mixtures import Mixture
from thzstack.sample.multilayer import filled, has_unknown_sheet
from thzstack.sample.unknowns import unnamed_unknowns
from thzstack.significance import SIGNIFICANT
from thzstack.solvers.parameters import Parameters
from thzstack.traces.measurement import Scan, warnings_of
from thzstack.traces.noise import NOISE_MARGIN
from thzstack.traces.sweep import Sweep
from thzstack.traces.sweep_phase import SweepPhase
from thzstack.uncertainty.budget import Budget, Scatter, Variance
from thzstack.uncertainty.catalogue import Inputs, uncertain_inputs, unexplained_echoes
from thzstack.uncertainty.dark_lines import with_drift_in_dark_lines
from thzstack.uncertainty.estimate import Estimate
from thzstack.uncertainty.propagation import (
    Observed,
    SolvedEquations,
    arrival_std,
    budget_of_roots,
)
from thzstack.uncertainty.scatter import (
    MIN_RIPPLE_POINTS,
    LostTail,
    lost_tail,
    noise_of,
    point_errors,
    scatter_beyond_noise,
    unmatched_ripple,
)
from thzstack.warning import WarningText, as_warning, withdraw

# Near zero, n is set by the drift, as in a superconductor. It may not go further below than this.
_MAX_NEGATIVE_N = 1.0


@np.errstate(all="ignore")  # a point without a root is NaN, and fails every test
def assess(
    prepared: PreparedScan,
    problem: Problem,
    root: Complexes,
    quality: RootQuality | None = None,
    *,
    order: int = 0,
    fitted: Estimate | None = None,
) -> Assessment:
    """Work out the errors of an extracted complex index, and mark where it is valid.

    ``root`` is that index, and ``problem`` the equation that it solves. ``order`` is the number of
    the 2π branch on which it was solved, where 0 is the physical one. ``quality`` says how well the
    index solves the equation, and is computed if None. ``fitted`` has any parameters that were
    fitted to this same measurement, whose errors are then propagated to the index.
    """
    quality = _with_echoes_hidden_by_noise(prepared, quality or RootQuality.of(problem, root))
    tail = lost_tail(prepared, root)
    equations = _single_equation(prepared, problem, root, quality, tail)
    if fitted is None:
        uncertain = [
            *uncertain_inputs([Inputs.of_prepared(prepared)]),
            *unexplained_echoes(prepared),
        ]
        budget = budget_of_roots(equations, Parameters(uncertain))
    else:
        budget = budget_of_roots(equations, fitted.parameters, fitted.values[0], fitted.budget)
    if rests_on_echo(prepared):
        budget = with_drift_in_dark_lines(budget, quality, problem)
    beyond_gap = prepared.frequency > prepared.phase.sure_below[:, None]
    fields = curve_fields(
        [prepared],
        root,
        budget,
        equations.noise,
        steepness=np.abs(quality.slope),
        above_noise=problem.clear,
        solved=quality.is_root,
        branch_unsure=beyond_gap & phase_tells_branch(prepared.problem),
        # Other branches are unphysical by nature, so gain counts against the physical one alone.
        passive=None if order else quality.passive,
    )
    # Within a gap that was bridged, the phase itself is noise.
    fields["trusted"] &= prepared.branch_known(prepared.frequency)
    fields["valid"] &= fields["trusted"]
    fields["valid"] &= prepared.frequency >= prepared.inspection.lowest_good[:, None]
    assessment = Assessment(
        **fields,
        prepared=prepared,
        traces=traces_of(prepared),
        quality=quality,
        is_physical=not order,
        tail=tail,
    )
    assessment.screening.update(void_points(assessment.valid, assessment.traces, assessment))
    return assessment


def _with_echoes_hidden_by_noise(prepared: PreparedScan, quality: RootQuality) -> RootQuality:
    """Return ``quality`` with the "faint echo" flag cleared where humidity caused it.

    The flag marks the frequencies at which the unknown layer's echo is below the noise. That noise
    includes ripple from a change of humidity, which distorts an echo but does not hide it. So the
    flag is kept only where random noise makes up over half of the variance.
    """
    spectra = prepared.spectra
    if spectra.humidity is None or not quality.faint.any():
        return quality
    mostly_noise = np.add(*spectra.variances) > spectra.noise**2 / 2
    return attrs.evolve(quality, faint=quality.faint & mostly_noise)


def _single_equation(
    prepared: PreparedScan,
    problem: Problem,
    root: Complexes,
    quality: RootQuality,
    tail: LostTail | None,
) -> SolvedEquations:
    """Bundle an extracted index with its noise and sensitivity, to propagate errors.

    The bundle has the form of a joint fit with one observation and one unknown, so that single and
    joint fits can use the same error budget. ``root`` is the complex index that solves ``problem``,
    and ``quality`` gives the slope of ln(transfer function) with that index. ``tail`` is the
    ringing that the end of the scan cut off, or None if there is none.
    """

    def sensitivity_with(transfers: Sequence[TransferFunction]) -> Complexes:
        return 1 / attrs.evolve(problem, equation=transfers[0]).slope(root)[None]

    stack, stacks = prepared.stack, prepared.stacks
    reference = prepared.settings.reference or filled(stack)
    model = TrialModel(attrs.evolve(stacks, sample=stack, reference=reference), prepared.model)
    observed = Observed(
        prepared, model, scatter_beyond_noise(prepared, root, tail), is_rematched=True
    )
    sensitivity, sure_slope = 1 / quality.slope, quality.sure_along_curve()
    for_noise = sensitivity if sure_slope is quality.slope else 1 / sure_slope
    variance, pseudo_variance = noise_of(prepared, root)
    noise = Variance.from_moments(
        variance * squared_magnitude(for_noise),
        None if pseudo_variance is None else pseudo_variance * for_noise**2,
    )
    return SolvedEquations(
        [observed], root, noise, sensitivity[None], for_noise[None], sensitivity_with
    )


def traces_of(prepared: PreparedScan) -> Traces | SweptRatio:
    """Bundle a measurement's traces and stacks as input for the checks on raw data.

    The bundle also has functions that give the phase's intercept at zero frequency and the
    uncertainty of the pulse's arrival time.
    """
    # Partial functions can be pickled for another process, which lambdas cannot.
    if isinstance(prepared.pair, Sweep):
        assert isinstance(prepared.phase, SweepPhase)
        delay_std = functools.partial(_arrival_std, prepared)
        return SweptRatio(prepared.pair, prepared.stacks, delay_std, prepared.phase.against_sign)
    return Traces(
        prepared.pair,
        prepared.stacks,
        prepared.model.terms.one_way,
        phase_intercept=functools.partial(_phase_intercept, prepared),
        arrival_std=functools.partial(_arrival_std, prepared),
    )


def _phase_intercept(prepared: PreparedScan) -> Floats:
    return prepared.phase.intercept


def _arrival_std(prepared: PreparedScan) -> Floats:
    return arrival_std(Inputs.of_prepared(prepared))


def rests_on_echo(prepared: PreparedScan) -> bool:
    """True if only an echo can fix the 2π branch of the unknown index.

    That is so if the pulse crosses the unknown material but the unwrapped phase does not give the
    branch, as for a layer measured in reflection.
    """
    return bool(prepared.model.branch_distance) and not phase_tells_branch(prepared.problem)


def curve_fields(
    scans: Sequence[PreparedScan],
    root: Complexes,
    budget: Budget,
    noise: Variance,
    *,
    steepness: Floats,
    above_noise: Flags,
    solved: Flags,
    branch_unsure: Flags,
    passive: Flags | None,
    is_sheet: Flags | None = None,
    mixtures: Sequence[Mixture | None] | None = None,
) -> dict[str, Any]:
    """Return the fields of :class:`Curves`: extracted indices, errors and validity.

    ``root`` has the complex indices, as (curves, frequencies). ``scans`` has the one measurement
    behind all curves, or for each curve the one that constrains it most. ``budget`` has the
    indices' errors by source, and ``noise`` their variance from noise alone. ``steepness`` is |d ln
    TF / dñ|, for the transfer function TF.

    A point is valid only if it is marked in ``above_noise``, in ``solved`` (the index reproduces
    the data) and in ``passive`` (it shows no gain), and not in ``branch_unsure`` (the phase's
    multiple of 2π is unknown). ``passive`` is None on a 2π branch where gain is expected.
    ``is_sheet`` marks the curves that hold i Z0 σ of a conducting sheet; None takes that from the
    first scan's stack. So it does for ``mixtures``, which has for each curve the mixture whose
    index it is, if any.
    """
    first = scans[0]
    budget = _with_unmatched_ripple(budget, scans, root, noise)
    stated = budget.stated.variance()
    total = stated + budget.assumed.variance()
    if is_sheet is None:
        is_sheet = np.array([has_unknown_sheet(first.stack)])
    trusted = above_noise & solved & ~branch_unsure & (stated.rms < 1 + np.abs(root))
    if passive is None:
        is_plausible = root.real > 0
    else:
        # An echo that does not fit the stack is a sign of a wrong one, and excuses no negative n.
        from_echoes = budget.stated.only("echo")
        excusing = stated - from_echoes.variance() if from_echoes.parts else stated
        is_plausible = passive & _has_no_gain(root, is_sheet, excusing, total)
    mixtures = (mixture_in(first.stack),) if mixtures is None else tuple(mixtures)
    if any(mixtures):
        inclusion, slope = inclusion_rows(mixtures, first.frequency, root)
        errors = stated.times(slope), total.times(slope)
        is_plausible &= (
            is_usable_inclusion(inclusion, *errors, is_physical=passive is not None)
            | is_sheet[:, None]
        )
    spacings = [scan.problem.spacing if rests_on_echo(scan) else np.inf for scan in scans]
    return {
        "frequency": first.frequency,
        "root": root,
        "is_sheet": is_sheet,
        "mixtures": mixtures,
        "budget": budget,
        "stated": stated,
        "total": total,
        "noise_std": noise.rms,
        "point_errors": point_errors(scans, budget, noise),
        "steepness": steepness,
        "above_noise": above_noise,
        "solved": solved,
        "branch_unsure": branch_unsure,
        "trusted": trusted,
        "valid": trusted & is_plausible,
        "echo_spacing": np.array([np.broadcast_to(one, first.frequency.shape) for one in spacings]),
        "ripple_points": np.concatenate([_ripple_points(scan) for scan in scans]),
        "resolved_points": first.pair.resolution / first.step,
        "may_be_pumped": any(scan.stacks.replaced_group_index > MORE_THAN_AIR for scan in scans),
    }


def _with_unmatched_ripple(
    budget: Budget, scans: Sequence[PreparedScan], root: Complexes, noise: Variance
) -> Budget:
    """Return the error budget with the index's leftover Fabry-Pérot ripple added.

    ``root`` has the extracted complex indices, and ``noise`` their variance from noise. The ripple
    is added only for an index that is measured through an echo in reflection, since that echo
    cannot also be adjusted to remove the ripple. ``scans`` has one measurement for all indices, or
    one for each.
    """
    for number, scan in enumerate(scans):
        if not rests_on_echo(scan) or scan.model.terms.one_way:
            continue
        rows = slice(None) if len(scans) == 1 else slice(number, number + 1)
        ripple = unmatched_ripple(scan, root[rows], Variance(noise.real[rows], noise.imag[rows]))
        if ripple is not None:
            real, imag = np.zeros((2, *root.shape))
            real[rows], imag[rows] = ripple.real, ripple.imag
            budget = budget.adding(Scatter("echo", False, Variance(real, imag)))
    return budget


def _has_no_gain(root: Complexes, is_sheet: Flags, stated: Variance, total: Variance) -> Flags:
    """Mark the points at which the extracted index ``root`` has no significant gain.

    Im ε = 2nk must not be negative, so a negative n is gain as much as a negative k is. n is judged
    against the variance ``stated``, from the uncertainties that the user gave, and k against
    ``total``, which includes assumed ones too. For the curves that ``is_sheet`` marks, ``root`` is
    i Z0 σ of a conducting sheet, whose real part is a reactance and may have either sign.
    """
    slack = DRIFT_GAIN * np.abs(root)
    least_n = -SIGNIFICANT * stated.real_std - np.minimum(slack, _MAX_NEGATIVE_N)
    least_k = -SIGNIFICANT * total.imag_std - slack
    return np.asarray((is_sheet[:, None] | (root.real > least_n)) & (root.imag > least_k))


def is_usable_inclusion(
    root: Complexes, stated: Variance, total: Variance, *, is_physical: bool
) -> Flags:
    """Mark where an inclusion's index ``root`` is better than a guess, and shows no clear gain.

    A mixture may be both while its inclusion is neither. ``stated`` and ``total`` are the
    inclusion's variances. Gain counts only if the branch ``is_physical``.
    """
    is_known = stated.rms < 1 + np.abs(root)
    return is_known & (_has_no_gain(root, np.zeros(1, bool), stated, total) | (not is_physical))


def _ripple_points(prepared: PreparedScan) -> Integers:
    """Return each trace's longest period of Fabry-Pérot ripple, in frequency steps.

    A period of over a third of the band is ignored, since it cannot be told from dispersion. The
    result is at least ``MIN_RIPPLE_POINTS``.
    """
    step = prepared.step
    longest = max(MIN_RIPPLE_POINTS, prepared.frequency.size // 3)
    points = np.full(len(prepared.pair), MIN_RIPPLE_POINTS)
    for round_trip in prepared.model.echoes.round_trips(prepared.stacks, prepared.window):
        period = np.ceil(1 / np.maximum(round_trip * step, 1e-9)).astype(int)
        points = np.maximum(points, np.where(period <= longest, period, 0))
    return points


def absorption_limit(prepared: PreparedScan, root: Complexes) -> Floats:
    """Return the largest absorption coefficient that could be measured, in 1/cm.

    At that absorption the sample's spectrum would fall to the noise. ``root`` is the extracted
    complex index, and the result has its shape. The result is NaN if the pulse does not pass
    through the unknown material.
    """
    if not prepared.stacks.through_unknown:
        return np.full(root.shape, np.nan)
    with np.errstate(all="ignore"):
        nepers_left = -0.5 * np.log(prepared.spectra.variances[1] * NOISE_MARGIN**2)
        present = wavenumber(prepared.frequency) * root.imag
        return np.asarray(2e4 * (present + nepers_left / prepared.stacks.path.distance))


def _findings(assessment: Assessment) -> Findings:
    """Run every check that applies to the assessed traces, and return the failures."""
    prepared = assessment.prepared
    stacks = StatedStacks(prepared.stack, prepared.settings.reference, len(assessment.root))
    return run_checks(assessment.traces, assessment, stacks, done=assessment.screening)


def row_warnings(assessment: Assessment) -> dict[int, list[WarningText]]:
    """Run the checks, and return each trace's warnings under that trace's number.

    Traces without warnings are left out. In each list, likely causes come first, and a warning that
    an earlier one explains is dropped.
    """
    return _with_preparation_warnings(warnings_by_row(_findings(assessment)), assessment)


def scan_warnings(scan: Scan, assessment: Assessment) -> list[WarningText]:
    """Return all the warnings for one measurement and the index extracted from it.

    ``assessment`` holds that index and its quality. If it covers several measurements, ``scan``
    must be the first. The warnings include those from reading the files, and those of a likely
    mistake in the units.
    """
    findings = {
        check: [finding for finding in failures if finding.row == 0]
        for check, failures in _findings(assessment).items()
    }
    codes = {warning.code for warning in warnings_by_row(findings).get(0, [])}
    scale = InputScale(assessment, is_impossible=not codes.isdisjoint(IMPOSSIBLE_CODES))
    warnings = warnings_by_row(run_checks(scale, done=findings))
    of_row = _with_preparation_warnings(warnings, assessment).get(0, [])
    return [*reader_warnings(scan, assessment.prepared.stacks), *of_row]


def _with_preparation_warnings(
    warnings: Mapping[int, list[WarningText]], assessment: Assessment
) -> dict[int, list[WarningText]]:
    """Return ``warnings``, by trace number, with those from preparing the scan added.

    A warning from correcting a trace's delay or gain goes first in its list, unless it is harmless.
    A warning that the stack has several unknowns without names is appended for every trace.
    """
    prepared, combined = assessment.prepared, dict(warnings)
    only_noted = harmless_rough_offsets(assessment)
    for row, correction in enumerate(prepared.drift.corrections):
        if correction.warning and row not in only_noted:
            combined[row] = [as_warning(correction.warning), *combined.get(row, [])]
    for warning in unnamed_unknowns(prepared.stack):
        for row in range(len(assessment.root)):
            combined[row] = [*combined.get(row, []), warning]
    return combined


def reader_warnings(scan: Scan, stacks: StackPair) -> list[WarningText]:
    """Return the warnings that came with a measurement's files and its tables of materials.

    Those whose advice the stacks or the band have followed are left out, and withdrawn.
    """
    tables = [material for material in stacks.materials if isinstance(material, Tabulated)]
    warnings = [*warnings_of(scan), *(warning for table in tables for warning in table.warnings)]
    answered = [warning for warning in warnings if is_answered(warning, stacks, tables)]
    withdraw(answered)
    return [warning for warning in warnings if warning not in answered]
