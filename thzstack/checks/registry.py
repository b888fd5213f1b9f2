"""The registry: every check, in the order in which warnings are reported, the root cause first.

A route builds the subjects that it has and calls :func:`run_checks`, which runs each entry that
applies to one of them. :func:`warnings_by_row` then words what was found.
"""

from collections.abc import Iterable, Mapping

from thzstack.arrays import Flags
from thzstack.checks import (
    calibration,
    causality,
    curves,
    echoes,
    lines,
    observations,
    parameters,
    priors,
    residuals,
    sampling,
    scan,
    stacks,
    sweeps,
    thickness,
    traces,
    units,
)
from thzstack.checks.check import Check, Findings
from thzstack.warning import WarningText

CHECKS: tuple[Check, ...] = (
    # One thing that is wrong with the input, and explains much of the rest.
    echoes.wrong_thickness,
    echoes.missing_gap,
    units.trace_taken_for_change,
    units.unknown_too_thin,
    units.unknown_too_thick,
    units.wall_too_thin,
    units.step_wider_than_band,
    scan.band_is_all_noise,
    residuals.trace_is_all_noise,
    scan.sample_is_the_mirror,
    # Files that do not hold what they were taken for.
    traces.change_taken_for_trace,
    traces.ringing_before_pulse,
    traces.known_layers_too_slow,
    traces.stronger_pulse_comes_first,
    traces.weaker_pulse_comes_first,
    traces.inverted_pulse,
    sweeps.inverted_ratio,
    sweeps.conjugate_ratio,
    sweeps.ratio_between_faces,
    # Scans that are too short.
    traces.pulse_at_end_of_scan,
    scan.echo_at_end_of_scan,
    scan.ray_at_end_of_scan,
    # n and k.
    scan.beam_beside_sample,
    curves.unsure_branch,
    scan.doubtful_branch,
    sweeps.unsettled_branch,
    curves.missing_roots,
    curves.jumps_between_branches,
    causality.index_falls_without_loss,
    causality.lossless_index_below_one,
    causality.signal_comes_too_soon,
    curves.negative_loss,
    echoes.mismatched_echo,
    scan.response_outlasts_scan,
    scan.hidden_surface,
    scan.second_passive_root,
    echoes.echoes_of_another_model,
    echoes.unexplained_pulse,
    curves.few_valid_points,
    curves.large_assumed_error,
    curves.no_valid_point,
    # Several observations.
    observations.disagreement,
    observations.sure_phase_was_moved,
    # Fitted parameters.
    residuals.reference_holds_layers,
    residuals.model_misses_trace,
    parameters.traces_disagree,
    residuals.lagging_echo,
    parameters.rival_minima,
    parameters.undetermined_values,
    parameters.values_on_bounds,
    parameters.ties_beyond_bounds,
    parameters.not_converged,
    priors.contradicted_thickness,
    priors.contradicted_offset,
    priors.drift_would_explain_residual,
    priors.contradicted_drift,
    priors.contradicted_prior,
    lines.line_outside_band,
    lines.line_outlasts_scan,
    parameters.thickness_without_echo,
    # Draws from a fit's posterior.
    sampling.unlimited_draws,
    sampling.short_chain,
    # A thickness from a layer's echo. The first ground on which to decline it is reported.
    thickness.no_signal,
    thickness.misread_traces,
    thickness.too_few_frequencies,
    thickness.echo_after_scan,
    thickness.echo_too_soon,
    thickness.best_at_end_of_span,
    thickness.echo_not_seen,
    thickness.error_too_large,
    thickness.rival_thickness,
    thickness.uncertain_thickness,
    # A calibration.
    calibration.sample_contradicts_description,
    calibration.vague_beam,
    # The stacks as they were stated.
    stacks.unstated_cut,
    stacks.weak_ray,
)


def void_points(valid: Flags, *subjects: object) -> Findings:
    """Run the checks that can make points invalid, and return their findings.

    ``subjects`` are the objects to examine, and each check runs on those of the type that it
    accepts. The points that fail are set to False in the mask ``valid``, of shape (curves,
    frequencies). This happens after each check, so later checks see the updated mask.
    """
    findings: Findings = {}
    for check in CHECKS:
        for subject in subjects:
            if check.voids and isinstance(subject, check.subject):
                findings[check] = check.findings(subject)
                for finding in findings[check]:
                    valid[finding.row, finding.points] = False
    return findings


def run_checks(*subjects: object, done: Findings | None = None) -> Findings:
    """Run every check that applies to one of the ``subjects``, and return the findings.

    ``done`` has the findings of checks that were run before. They are included, and those checks
    are not run again.
    """
    done = done or {}
    findings = dict(done)
    for check in CHECKS:
        for subject in subjects:
            if check not in done and isinstance(subject, check.subject):
                findings[check] = [*findings.get(check, []), *check.findings(subject)]
    return findings


def warnings_by_row(findings: Findings) -> dict[int, list[WarningText]]:
    """Turn findings into warnings, listed under the number of each trace or curve.

    They are in the registry's order. A finding that an earlier one explains is left out.
    """
    warnings: dict[int, list[WarningText]] = {}
    reported: dict[int, list[Check]] = {}
    for check in CHECKS:
        for finding in findings.get(check, []):
            earlier = [other for other in reported.get(finding.row, []) if other is not check]
            is_explained = any(check.code in other.explains for other in earlier)
            if not (is_explained or (check.last_resort and earlier)):
                warnings.setdefault(finding.row, []).append(check.warning(finding.details))
                reported.setdefault(finding.row, []).append(check)
    return warnings


def warnings_about(*subjects: object) -> list[WarningText]:
    """Run the checks that apply to one trace or curve, and return their warnings.

    ``subjects`` are the objects to check, such as a measurement's traces or its extracted index.
    """
    return warnings_by_row(run_checks(*subjects)).get(0, [])


def recoded(warnings: Iterable[WarningText], codes: Mapping[str, str]) -> list[WarningText]:
    """Return the warnings with their codes replaced as ``codes`` says, old to new.

    This lets an analysis report a shared check under a code of its own.
    """
    return [
        WarningText(warning, codes.get(warning.code, warning.code), warning.details)
        for warning in warnings
    ]
