"""The notes of a result: what was corrected or noticed, and is no reason for distrust."""

from collections.abc import Iterator

import numpy as np

from thzstack.checks.echoes import (
    echo_details,
    echo_phrase,
    ripple_details,
    ripple_phrase,
    unexplained_pulse,
)
from thzstack.checks.subjects import Assessment
from thzstack.checks.sweeps import spectrum_notes
from thzstack.geometry.base import angle_of
from thzstack.geometry.traits import estimates_offset
from thzstack.instrument.instrument import MAX_CONVERGENCE, convergence_of, spread_of
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.crystal import unknown_rays
from thzstack.sample.magnetic import Magnetic
from thzstack.sample.multilayer import indices_of, slabs_of
from thzstack.sample.unknowns import unknown_permeabilities
from thzstack.traces.measurement import Measurement, Scan
from thzstack.traces.sweep import Sweep
from thzstack.uncertainty.echo_lags import ExplainedEcho, explain_echoes
from thzstack.warning import code_of

# A file's thickness within this fraction of a layer's, or of the stack's, counts as used.
_USED_THICKNESS_TOLERANCE = 0.01
# A smaller change of the pulse's tail is not worth a note.
_NOTABLE_HUMIDITY = 0.01
# Error bars carry an offset's uncertainty while that moves the index by under this fraction. Beyond
# it the index is no longer linear in the offset.
_MAX_OFFSET_EFFECT = 0.25


def notes_of(scan: Scan, assessment: Assessment) -> list[str]:
    """Return the notes on one measurement: remarks for the user that are not warnings.

    They concern the phase, drifts, echoes, the instrument, the thickness in the file, and slight
    ripple. There are none if the traces are all noise or were misread, as swapped files are.
    """
    if assessment.misreading() or not assessment.above_noise.any():
        return spectrum_notes(scan)
    prepared = assessment.prepared
    return [
        *spectrum_notes(scan),
        *_magnetic_notes(prepared),
        *_phase_notes(prepared),
        *(correction.note for correction in prepared.drift.corrections if correction.note),
        *(str(warning) for warning in harmless_rough_offsets(assessment).values()),
        *_echo_notes(prepared),
        *_instrument_notes(prepared),
        *_recorded_thickness_notes(scan, prepared),
        *_slight_ripple_notes(assessment),
    ]


def harmless_rough_offsets(assessment: Assessment) -> dict[int, str]:
    """Return the harmless warnings that the mirror's offset is poorly determined.

    The offset is the distance between the planes of the sample and the reference mirror. A warning
    is harmless, and only worth a note, if the user did not ask to estimate the offset and its error
    has little effect on the index. The keys are the measurements' numbers.
    """
    prepared = assessment.prepared
    rough = {
        row: correction.warning
        for row, correction in enumerate(prepared.drift.corrections)
        if correction.warning and code_of(correction.warning) == "offset-undetermined"
    }
    if not rough or estimates_offset(prepared.stacks.geometry):
        return {}
    effect = assessment.median_relative_error(assessment.budget.only("delay"))
    is_harmless = assessment.valid.any(axis=1) & (effect < _MAX_OFFSET_EFFECT)
    return {row: warning for row, warning in rough.items() if is_harmless[row]}


def _magnetic_notes(prepared: PreparedScan) -> Iterator[str]:
    """Say what the result holds, if the unknown is one factor of a magnetic medium's index."""
    layers_and_back = indices_of(prepared.stack)[1:]
    if unknown_permeabilities(prepared.stack):
        yield (
            "The unknown is a permeability: the result's permittivity holds mu, and n + ik is its "
            "square root. The absorption and the conductivity do not describe the medium."
        )
    elif any(isinstance(index, Magnetic) and unknown_rays(index) for index in layers_and_back):
        yield (
            "The medium is magnetic. n + ik is the square root of its permittivity alone, so the "
            "absorption leaves out the magnetic loss."
        )


def _phase_notes(prepared: PreparedScan) -> Iterator[str]:
    """Yield a note for each 2 pi error of phase unwrapping that causality corrected.

    Another note says if a causal model was needed to choose the 2 pi branch of the whole curve.
    """
    for slip in prepared.phase.slips.get(0, []):
        yield (
            f"Plain unwrapping {'gains' if slip.cycles > 0 else 'loses'} {abs(slip.cycles)} × 2 pi "
            f"between {slip.low:.3g} and {slip.high:.3g} THz; causality shows this, and it was "
            "corrected."
        )
    cycles = prepared.phase.settled_cycles.get(0)
    if cycles is not None and cycles % 1 == 0:
        yield "The phase alone did not settle the branch; a causal model of the whole curve did."


def _echo_notes(prepared: PreparedScan) -> Iterator[str]:
    """Yield a note on each echo whose delay and size were fitted, with likely causes.

    Another note says if an echo was left as modelled, because its ripple looks like absorption
    lines.
    """
    for echo in explain_echoes(prepared):
        whose = " of the reference" if echo.mismatch.mode.tags[0].in_reference else ""
        yield (
            f"Each echo in layer {echo.layer.name!r}{whose} {echo_phrase(echo_details(echo, 0))}; "
            f"this was matched. {_causes_of_lag(prepared, echo)}"
        )
    if prepared.inspection.has_comb[0]:
        yield (
            "n ripples with about the period of an echo, but its shape is that of evenly spaced "
            "absorption lines. That echo was not matched, so the lines are kept."
        )


def _causes_of_lag(prepared: PreparedScan, echo: ExplainedEcho) -> str:
    """Return a sentence that lists what could make an echo as late or early as it is.

    It gives the thickness, the drift and the beam's convergence that would each do so alone.
    """
    lag = float(echo.mismatch.lag[0])
    extra = lag / float(echo.lag_per_um[0])
    thickness = echo.layer.thickness + extra
    if echo.mismatch.mode.relative:
        causes = [f"a piece {abs(extra):.1f} um {'thinner' if lag < 0 else 'thicker'}", "a drift"]
    else:
        causes = [f"a thickness of {thickness:.1f} um" if thickness > 0 else "a missing layer"]
    if echo.per_drift:
        drift = 1e3 * abs(lag) / echo.per_drift
        causes.append(f"a sample scan that drifted {drift:.0f} fs {'late' if lag < 0 else 'early'}")
    if echo.lag_per_spread[0]:
        spread = prepared.stacks.spread + lag / float(echo.lag_per_spread[0])
        if not 0 < spread < spread_of(MAX_CONVERGENCE):
            return f"That lag could be due to {', or '.join(causes)}; no beam would give it."
        causes.append(f"a beam that converges by {convergence_of(spread):.0f} degrees")
    return f"That lag could be due to {', or '.join(causes)}."


def _instrument_notes(prepared: PreparedScan) -> Iterator[str]:
    """Yield notes for the user on instrumental effects in a measurement.

    The effects are drift among repeated scans, a change of humidity, scatter far above the noise at
    low frequencies, and a converging beam that the model cannot correct for.
    """
    pair = prepared.pair
    sides = {} if isinstance(pair, Sweep) else {"reference": pair.reference, "sample": pair.sample}
    for name, side in sides.items():
        drift = side.scans.drift
        if drift and drift.delay_std:
            yield (
                f"The {name}'s {drift.scans} repeats drift by {1e3 * drift.delay_std:.1f} fs and "
                f"{drift.gain_std:.2%}, rms; this was taken out before averaging."
            )
    tail_change = prepared.inspection.humidity_change[0]
    if tail_change > _NOTABLE_HUMIDITY:
        yield (
            f"The pulse's tail differs by {tail_change:.0%} between the scans, as when the "
            "humidity changes. The error bars hold the ripple that this leaves."
        )
    lowest = prepared.inspection.lowest_good[0]
    if lowest > prepared.frequency[0]:
        yield f"Below {lowest:.2g} THz the result is far more ragged than noise, and is not valid."
    stacks = prepared.stacks
    is_head_on = (prepared.model.terms.one_way or stacks.adds_pulses) and not angle_of(
        stacks.geometry
    )
    if stacks.spread and not (is_head_on or stacks.sums_plane_waves):
        yield "The beam's convergence is not corrected for with this crystal or this geometry."


def _recorded_thickness_notes(scan: Scan, prepared: PreparedScan) -> Iterator[str]:
    """Say so if the file records a thickness that neither a layer nor the whole stack has."""
    if not isinstance(scan, Measurement):
        return
    stated = [prepared.stack.thickness, *(layer.thickness for layer in slabs_of(prepared.stack))]
    if (
        scan.thickness
        and not np.isclose(stated, scan.thickness, rtol=_USED_THICKNESS_TOLERANCE).any()
    ):
        yield f"The file records a thickness of {scan.thickness:g} um; the stack does not use it."


def _slight_ripple_notes(assessment: Assessment) -> Iterator[str]:
    """Yield a note if the index shows a slight ripple with the period of an echo.

    There is none if the ripple is strong enough to get a warning.
    """
    pulses = assessment.stray_pulses
    if pulses.size[0] > 0 and not unexplained_pulse.findings(assessment):
        details = ripple_details(assessment.prepared, pulses.delay[0], 0)
        if "layer" in details:
            yield (
                f"{ripple_phrase(details)}, though slightly. A thickness that is a little out, a "
                "tilt or a tight focus can cause that."
            )
