"""Checks of what one measurement can tell: its signal, its phase, its length and its uniqueness."""

from collections.abc import Iterator

import numpy as np

from thzstack.arrays import Flags, Floats, squared_magnitude
from thzstack.checks.check import Finding, check, failing_rows, findings_where
from thzstack.checks.subjects import MISREAD_CODES, ROOT_CODES, Assessment
from thzstack.checks.traces import CUT_OFF_TEXT
from thzstack.echoes.gates import Gate, OpenGate
from thzstack.echoes.spectra import GatedSpectra
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.geometry import traits
from thzstack.optics.fresnel import wavenumber
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.descent import descend
from thzstack.roots.problem import phase_tells_branch
from thzstack.roots.quality import RootQuality
from thzstack.sample.crystal import (
    Uniaxial,
    axis_is_near_field,
    splits_pulse,
    unknown_rays,
)
from thzstack.sample.materials import checked_index
from thzstack.sample.multilayer import (
    Multilayer,
    excited_thickness,
    graded_media,
    has_unknown_sheet,
    slabs_of,
    unknown_slabs,
)
from thzstack.significance import PLAUSIBLE, SIGNIFICANT
from thzstack.traces.band import band_above_noise
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import AMBIGUOUS_INTERCEPT
from thzstack.uncertainty.scatter import (
    FIRST_CUT,
    SECOND_CUT,
    change_by_sooner_end,
    has_room_to_end_sooner,
)
from thzstack.warning import Details

# Of the transfer function. Traces that differ by less are copies, but for rounding.
_COPY_TOLERANCE = 1e-6
# A pulse needs this many ps of scan before its centre, for its rise, the baseline and the taper.
_ROOM_BEFORE_PULSE = 2.5
# In ps. A sure baseline needs this long before the trace stirs, and a pulse as long after its peak.
_BASELINE_TIME = 1.5
# The change of the transfer function by a sooner end, beyond which the response is cut off.
_MAX_CHANGE_BY_CUT = 0.05
# Taking less than this fraction of a trace's energy from its end cannot change it so much.
_MIN_ENERGY_AT_END = 1e-4
# The change also counts by the reference's spectrum, with this weight, or a sample that passes only
# low frequencies would hide it.
_REFERENCE_WEIGHT = 0.5
# Indices from which a second root is sought, from nearly air to a strong dielectric.
_RIVAL_STARTS = (1.05, 1.5, 2.5, 6.0)
# A root that lies closer in n + ik, noise aside, is the same one.
_MIN_RIVAL_DISTANCE = 0.01
# A rival must be passive to within this gain, in the problem's scale.
_MAX_RIVAL_GAIN = 0.01
# It is a second solution if it fits at over this fraction of the valid points. At a few points, a
# rival is no curve.
_RIVAL_FRACTION = 0.5
# Beyond this Z0 |σ| over the bulk's index, the pulse turns back before it reaches the surface.
_MIRROR_LIKE = 1.5
# In radians. Across a thinner gradient it does not matter where the pulse turns back.
_THIN_GRADIENT = 0.3


def _no_signal_text(details: Details) -> str:
    """Return the text of the warning that the whole frequency band is below the noise.

    If ``details`` has a "band" (low, high) in THz that does hold signal, the text suggests it.
    """
    remedy = "Check the files and their columns, average more scans, or use a thinner sample."
    if "band" in details:
        low, high = details["band"]
        remedy = f"Both spectra are clear from {low:.2g} to {high:.2g} THz: set band within that."
    return f"Nothing in the band is above the noise, so no point is valid. {remedy}"


@check("no-signal", Assessment, text=_no_signal_text, explains=MISREAD_CODES | ROOT_CODES)
def band_is_all_noise(assessment: Assessment) -> Iterator[Finding]:
    """Find the measurements in which no frequency of the band stands above the noise."""
    is_silent = ~np.asarray(assessment.above_noise.any(axis=1))
    better_band = (
        band_above_noise(assessment.prepared.pair) if is_silent.tolist() == [True] else None
    )
    return findings_where(is_silent, **({"band": better_band} if better_band else {}))


@check(
    "same-trace",
    Assessment,
    level=PLAUSIBLE,
    voids=True,
    explains=MISREAD_CODES | ROOT_CODES,
    text="The sample's trace is the mirror's, to within the noise. Any large enough index would "
    "fit, so no point is valid. Check each trace's file and column. A good metal is better "
    "measured as a thin film, in transmission.",
)
def sample_is_the_mirror(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Find reflection measurements whose sample looks the same as a perfect mirror.

    That is so if the rms of |transfer function − 1| over frequency is under ``level`` standard
    deviations of the noise. The check applies only if the reference is a perfect mirror.
    """
    prepared, used = assessment.prepared, assessment.above_noise
    if traits.mirror_of(prepared.stacks.geometry) is not True:
        return
    transfer = prepared.problem.transfer * np.exp(-prepared.drift.log(prepared.frequency))
    in_noises = np.abs(transfer - 1) / np.hypot(prepared.problem.noise, _COPY_TOLERANCE)
    chi2 = np.where(used, in_noises**2, 0).sum(axis=1)
    yield from findings_where(chi2 < level**2 * used.sum(axis=1))


@check("pulse-cut-off", Assessment, text=CUT_OFF_TEXT)
def echo_at_end_of_scan(assessment: Assessment) -> Iterator[Finding]:
    """Find scans that end during the first echo that probes the unknown material.

    This applies only if the main pulse itself does not reach that material, as for a buried layer
    in reflection.
    """
    prepared = assessment.prepared
    first_touch = prepared.model.terms.first_touch
    if first_touch > 0 and isinstance(prepared.pair, TracePair):
        time_left = prepared.window.reach - first_touch
        is_cut = time_left < prepared.pair.sample.scans.taper + PULSE_LENGTH
        fails = np.broadcast_to(is_cut, len(prepared.pair))
        yield from findings_where(fails, pulse="unknown's echo", end="end")


@check(
    "pulse-cut-off",
    Assessment,
    text="The crystal splits the {trace}'s pulse in two, about {split:.2g} ps apart, and the "
    "weaker lies too near an end of the scan, or beyond it. That distorts the result. Record a "
    f"scan that holds both with {_ROOM_BEFORE_PULSE:g} ps to spare or, if you set a window, "
    "widen it.",
)
def ray_at_end_of_scan(assessment: Assessment) -> Iterator[Finding]:
    """Find scans that miss the weaker of the two pulses into which a crystal splits the light."""
    prepared = assessment.prepared
    stacks, pair = prepared.stacks, prepared.pair
    is_split = stacks.splits_pulse and traits.is_transmission(stacks.geometry)
    if not (is_split and isinstance(pair, TracePair)):
        return
    sides = {"sample": pair.sample.scans, "reference": pair.reference.scans}
    for (name, scans), stack in zip(sides.items(), stacks.both, strict=True):
        lag = _weaker_ray_lag(prepared, stack)
        peak, start = scans.time[scans.peak_points], scans.time[0]
        # Whichever ray made the peak, the trace must not stir at its very start.
        stirs_at_start = peak - np.abs(lag) < start + _ROOM_BEFORE_PULSE
        stirs_at_start &= scans.onset < start + _BASELINE_TIME
        centre = peak + lag
        lacks_room = np.where(
            lag < 0, centre - start < _ROOM_BEFORE_PULSE, scans.end - centre < _BASELINE_TIME
        )
        fails = np.broadcast_to((lag != 0) & (stirs_at_start | lacks_room), len(pair))
        yield from findings_where(fails, trace=name, split=np.abs(lag))


def _weaker_ray_lag(prepared: PreparedScan, stack: Multilayer) -> Floats:
    """Return the ps by which a birefringent crystal's weaker pulse follows its stronger.

    It is negative if the weaker comes first, and is summed over the stack's crystals.
    """
    stacks, lag = prepared.stacks, np.zeros(1)
    for layer in slabs_of(stack):
        crystal = layer.index
        if isinstance(crystal, Uniaxial) and splits_pulse(crystal):
            indices = stacks.ray_indices(crystal, prepared.window.group_index)
            ordinary, extraordinary = (stacks.transit(layer.thickness, n) for n in indices)
            lag = lag + (ordinary - extraordinary) * (1 if axis_is_near_field(crystal) else -1)
    return lag


def _bypass_text(details: Details) -> str:
    """Return the text of the warning that part of the beam passes beside the sample.

    ``details`` holds that part's ``fraction`` of the field, and whether it was ``removed`` from the
    trace.
    """
    outcome = (
        "It was taken out and the delayed pulse was fitted, but k is uncertain."
        if details["removed"]
        else "No delayed pulse can be told from it, so no point is valid."
    )
    return (
        f"About {details['fraction']:.0%} of the field arrives just when the reference does, so "
        f"that much of the beam seems to pass beside the sample. {outcome} Centre the sample, or "
        "put an aperture before it in both scans."
    )


@check("beam-misses-sample", Assessment, text=_bypass_text, voids=True)
def beam_beside_sample(assessment: Assessment) -> Iterator[Finding]:
    """Find sample traces with an undelayed pulse, from light that bypassed the sample.

    If that pulse could not be removed, all of the trace's points are marked as not valid.
    """
    bypass = assessment.prepared.bypass
    for finding in findings_where(
        bypass.fraction > 0, fraction=bypass.fraction, removed=bypass.removed
    ):
        yield finding._replace(points=not finding.details["removed"])


def _doubtful_branch_text(details: Details) -> str:
    """Return the text of the warning that the phase's multiple of 2π is ambiguous.

    ``details["intercept"]`` is the phase extrapolated to zero frequency, in units of 2π.
    """
    cause = "The phase is not seen at low frequencies, and no causal model settles its whole turns"
    if abs(details["intercept"]) > AMBIGUOUS_INTERCEPT:
        cause = (
            "The phase should extrapolate to zero at zero frequency, but misses that by "
            f"{abs(details['intercept']):.2f} of a turn"
        )
    return (
        f"{cause}, so the branch is ambiguous: a turn more or less would fit too, with another n. "
        "Compare the branches with PhaseBranchExplorer, or record a scan with more signal at low "
        "frequencies."
    )


@check(
    "branch-in-doubt", Assessment, level=AMBIGUOUS_INTERCEPT, text=_doubtful_branch_text, voids=True
)
def doubtful_branch(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Find measurements whose phase has an ambiguous multiple of 2π over the whole band.

    Either the phase extrapolates to over ``level`` × 2π at zero frequency, or the multiple was left
    undecided. In the second case all points are marked as not valid.
    """
    phase = assessment.prepared.phase
    has_pulses = isinstance(assessment.prepared.pair, TracePair)
    if has_pulses and phase_tells_branch(assessment.prepared.problem):
        fails = (np.abs(phase.intercept) > level) | phase.undecided
        for finding in findings_where(fails, intercept=phase.intercept):
            yield finding._replace(points=bool(phase.undecided[finding.row]))


@check(
    "response-cut-off",
    Assessment,
    level=_MAX_CHANGE_BY_CUT,
    text="The sample's response is cut off by the end of the scan: ending it {sooner:.2g} ps "
    "sooner changes the transfer function by {change:.0%} or more, so what was not recorded would "
    "change the result too. Record a longer scan or, if you set a window, widen it. If an echo "
    "falls at the end, check the thicknesses.",
)
def response_outlasts_scan(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Find scans that end before the sample's response has died away.

    The test cuts the scan a little shorter. It fails if ln(transfer function) then changes by over
    ``level``, as an rms over frequency of the part beyond the noise. If there is room, a second and
    earlier cut must confirm that.
    """
    prepared = assessment.prepared
    if not isinstance(prepared.spectra, GatedSpectra):
        return
    taper = prepared.spectra.sample.scans.taper
    first, second = FIRST_CUT * taper, SECOND_CUT * taper
    fails = has_room_to_end_sooner(prepared, first) & assessment.valid.any(axis=1)
    fails &= _ends_loudly(prepared.spectra, first + taper)
    if not fails.any():
        return
    tail = assessment.tail
    change = tail.cut_change if tail else change_by_sooner_end(prepared, assessment.root, first)
    rms_change = _rms_beyond_noise(assessment, change)
    fails &= rms_change > level
    # The first cut may have fallen on an echo, which proves nothing, so a second must agree.
    can_retry = fails & has_room_to_end_sooner(prepared, second)
    if can_retry.any():
        change = change_by_sooner_end(prepared, assessment.root, second)
        fails &= ~can_retry | (_rms_beyond_noise(assessment, change) > level)
    yield from findings_where(fails, sooner=first, change=rms_change)


def _ends_loudly(spectra: GatedSpectra, duration: float) -> Flags:
    """Mark the measurements with signal left in either trace's last ``duration`` ps.

    It must be more than a negligible fraction of that trace's energy.
    """
    is_loud = np.zeros(len(spectra.pair), bool)
    for gate in (spectra.reference, spectra.sample):
        scans, cut = gate.scans, gate.cut[:, None]
        rms_field = scans.level(cut - duration, cut)[:, 0] * scans.peak
        is_loud |= rms_field**2 * duration / scans.step > _MIN_ENERGY_AT_END * scans.energy[:, -1]
    return is_loud


def _rms_beyond_noise(assessment: Assessment, change: Floats) -> Floats:
    """Return the rms over frequency of the part of ``change`` that exceeds the noise.

    ``change`` is the size of a change in ln(transfer function), as (measurements, frequencies). The
    result has one value per measurement. The mean is weighted by the pulse's power, so that only
    the strong part of the spectrum counts, since narrow lines, as of humid air, always outlast the
    scan. It is taken with the sample's power and, scaled by a constant, with the reference's, and
    the larger is returned.
    """
    prepared = assessment.prepared
    used = assessment.valid & np.isfinite(change)
    excess = np.where(used, np.clip(change - SIGNIFICANT * prepared.problem.noise, 0, 1), 0)

    def weighted_rms(gate: Gate | OpenGate) -> Floats:
        power = squared_magnitude(gate.spectrum) * used
        whole = np.maximum(power.sum(axis=1), 1e-300)
        return np.asarray(np.sqrt((power * excess**2).sum(axis=1) / whole))

    by_reference = _REFERENCE_WEIGHT * weighted_rms(prepared.spectra.reference)
    return np.maximum(weighted_rms(prepared.spectra.sample), by_reference)


@check(
    "second-solution",
    Assessment,
    level=_MIRROR_LIKE,
    explains={"second-solution"},
    text="The excited region reflects the pulse before it reaches the pumped face, so another "
    "index there may fit as well as this one. Measure from the pumped side or in transmission, or "
    "fit a model with fit_model.",
)
def hidden_surface(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Find pumped media that reflect the pulse before it reaches their excited face.

    This concerns a graded medium probed in reflection from its unpumped side. It fails if its
    conductance, as Z0 |σ| over the bulk's index, exceeds ``level``. From that side a strong
    gradient is a mirror, whose position moves only with ln σ.
    """
    prepared = assessment.prepared
    stack, frequency = prepared.stack, prepared.frequency
    media = graded_media(stack).values()
    dark_side = [medium for medium in media if medium.face == "back" and unknown_rays(medium)]
    if prepared.stacks.through_unknown or not dark_side:
        return
    bulk = checked_index(dark_side[0].bulk, frequency)
    phase_depth = wavenumber(frequency) * excited_thickness(stack) * np.abs(bulk)
    conductance = phase_depth * np.abs((assessment.root / bulk) ** 2 - 1)
    is_mirror = (assessment.valid & (conductance > level)).any(axis=1)
    is_deep = (assessment.valid & (phase_depth > _THIN_GRADIENT)).any(axis=1)
    yield from findings_where(np.asarray(is_mirror & is_deep))


@check(
    "second-solution",
    Assessment,
    level=_RIVAL_FRACTION,
    text="A second passive index, with n near {n:.3g}, fits the measurement as well as this one, "
    "so the result may be the wrong one of the two. Measure again in s polarization, or at "
    "another angle.",
)
def second_passive_root(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Find measurements of a half-space that a second passive index fits equally well.

    It must do so at over the fraction ``level`` of the valid frequencies. Each finding gives the
    median n of that second index.
    """
    if not _may_have_two_roots(assessment.prepared):
        return
    problem, valid = assessment.prepared.problem, assessment.valid
    constants = [np.full(valid.shape, n + 0j) for n in _RIVAL_STARTS]
    is_reported = np.zeros(len(valid), bool)
    for start in (*problem.guesses, *constants):
        other = descend(problem, start)
        quality = RootQuality.of(problem, other)
        is_rival = valid & quality.is_root & (quality.gain < _MAX_RIVAL_GAIN) & (other.real >= 1)
        distance = np.abs(other - assessment.root)
        is_rival &= distance > _MIN_RIVAL_DISTANCE + SIGNIFICANT * assessment.noise_std
        fails = is_rival.sum(axis=1) > level * valid.sum(axis=1)
        for row in failing_rows(fails & ~is_reported):
            yield Finding(row, {"n": np.median(other.real[row, is_rival[row]])})
        is_reported |= fails


def _may_have_two_roots(prepared: PreparedScan) -> bool:
    """True if two different passive indices might fit this measurement equally well.

    That can happen for an unknown half-space that reflects p-polarized light. The result is False
    for a layer that the pulse crosses, a sheet, a crystal, s-polarized reflection and ellipsometry.
    """
    if prepared.model.branch_distance or has_unknown_sheet(prepared.stack):
        return False
    # A crystal's extraordinary index has its other roots on other branches.
    if any(isinstance(layer.index, Uniaxial) for layer in unknown_slabs(prepared.stacks.sample)):
        return False
    geometry = prepared.stacks.geometry
    return not (traits.is_s_reflection(geometry) or traits.is_ellipsometry(geometry))
