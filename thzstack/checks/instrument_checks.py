"""What the instrument did to a measurement, and the warnings that follow."""

from collections.abc import Iterator

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.rows import RowWarnings, warn_rows
from thzstack.checks.trace_checks import PUMPED_INDEX
from thzstack.geometry.base import angle_of
from thzstack.instrument.drift import drift_stds
from thzstack.instrument.instrument import convergence_of
from thzstack.inversion.assessment import Assessment
from thzstack.preparation.echo_readings import EchoReading, readings_of
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.multilayer import unknown_slabs

_ALLOWED_LAGS = 3.0  # standard deviations
_ALLOWED_BEAM = 2.0  # times the assumed one; a wider beam is rarer than a wrong thickness
# Real echoes have 0.84 to 1.1 times their modelled size. These allow twice the worst of that.
_LEAST_SIZE, _MOST_SIZE = 0.7, 1.4
# A lag is worth a warning if it would move the result, or else the thickness, by these shares.
_MATTERS, _LARGE = 0.002, 0.02
#: Of the result: the most that assumed uncertainties may move it without a warning.
MOST_ASSUMED = 0.05
_WIDEST_BEAM = 0.25  # a mean sin² of 30 degrees
_NOTABLE_HUMIDITY = 0.01


def echo_mismatches(prepared: PreparedScan, found: Assessment) -> Iterator[RowWarnings]:
    """A finding for each echo that is further out than the uncertainties allow."""
    matters = _share(found, found.budget.get("echo")) > _MATTERS
    drift = drift_stds(prepared.pair, prepared.drift, prepared.settings.instrument)[0].total
    has_spacer = any(x.thickness_std for x in unknown_slabs(prepared.stack))
    for reading in readings_of(prepared):
        mismatch = reading.mismatch
        late = np.abs(mismatch.lag) > np.hypot(
            _ALLOWED_LAGS * reading.lag_std, _ALLOWED_BEAM * reading.beam_lag
        )
        odd = (mismatch.size < _LEAST_SIZE) | (mismatch.size > _MOST_SIZE)
        # A spacer's error moves the liquid's index, and so the faint echo from a window beside it.
        odd &= reading.layer.is_unknown or not has_spacer
        late &= matters | (
            np.abs(mismatch.lag) > _LARGE * reading.lag_per_um * reading.layer.thickness
        )

        def text(row: int, reading: EchoReading = reading, late: Flags = late) -> str:
            remedy = (
                "Its thickness is probably wrong: check it or run find_thickness."
                if late[row]
                else "It may be wedged, tilted or rough, or the stack may lack a layer."
            )
            if not late[row] and reading.per_drift:
                remedy += " Or the laser's power changed between the scans."
            if late[row] and reading.beam_lag[row]:
                remedy += " If it is right, calibrate the beam."
            if reading.mismatch.mode.relative:
                remedy = "If the two scans used different pieces, give it a mismatch_std."
            return (
                f"Unless it is matched, n ripples with the echo in layer {reading.layer.name!r}. "
                f"{remedy} Each echo {_observed(reading, row)}, which is more than the "
                "uncertainties allow. The ripple was taken out, but the result may be off as a "
                "whole."
            )

        # A thin film takes up a drift, which may change its neighbour's echo out of proportion.
        beyond_drift = (mismatch.as_delay > _ALLOWED_LAGS * drift) | reading.layer.is_unknown
        yield warn_rows(mismatch.found & beyond_drift & (late | odd), "echo-mismatch", text)


def large_assumed_errors(prepared: PreparedScan, found: Assessment) -> RowWarnings:
    share = _share(found, (np.sqrt(sum(found.assumed.values(), np.zeros(1))), np.zeros(1)))

    def text(row: int) -> str:
        valid = found.valid[row]
        source = max(found.assumed, key=lambda name: np.median(found.assumed[name][row, valid]))
        remedy = (
            "Calibrate the beam"
            if source == "beam"
            else "Record repeats that alternate between reference and sample"
        )
        if source in ("delay", "gain") and prepared.stacks.replaced_group_index > PUMPED_INDEX:
            remedy = (
                "If these are scans with the pump on and off that were recorded together, they do "
                "not drift: give their difference, with differential = true"
            )
        if source == "azimuth":
            remedy = "Free the crystal's axis in fit_model"
        if source == "material":
            return (
                f"The uncertainty in a named material would move the result by {share[row]:.0%}. "
                "That is in the total error, and not in n_std. Measure that material itself and "
                "give its index, or have the same piece in both scans."
            )
        return (
            f"The usual uncertainty in the {_SUBJECTS[source]} would move the result by "
            f"{share[row]:.0%}. That is in the total error, and not in n_std. {remedy}, or state "
            "what your Instrument does."
        )

    return warn_rows(share > MOST_ASSUMED, "assumed-doubt", text)


_SUBJECTS = {
    "delay": "delay between the two scans",
    "gain": "strength of the two scans",
    "beam": "beam's convergence",
    "azimuth": "crystal's azimuth",
}


def _share(found: Assessment, stds: tuple[Floats, Floats] | None) -> Floats:
    """An error over the result, as the median of each row's valid points; zero if it has none."""
    with np.errstate(all="ignore"):
        shares = np.hypot(*(stds or (0.0, 0.0))) / np.abs(found.root)
    ranked = np.sort(np.where(found.valid & np.isfinite(shares), shares, np.inf), axis=1)
    middle = np.take_along_axis(ranked, np.isfinite(ranked).sum(axis=1)[:, None] // 2, axis=1)
    return np.asarray(np.nan_to_num(middle[:, 0], posinf=0))


def _observed(reading: EchoReading, row: int) -> str:
    mismatch = reading.mismatch
    lag, mode = mismatch.lag[row], mismatch.mode
    against = "the reference's" if mode.relative else "the model's"
    return (
        f"comes {1e3 * abs(lag):.0f} fs {'earlier' if lag < 0 else 'later'} than {against}, and is "
        f"{mismatch.size[row]:.2f} times as strong"
    )


def instrument_notes(prepared: PreparedScan) -> Iterator[str]:
    """For a single row."""
    for reading in readings_of(prepared):
        whose = " of the reference" if reading.mismatch.mode.tags[0].in_reference else ""
        yield (
            f"Each echo in layer {reading.layer.name!r}{whose} {_observed(reading, 0)}; this was "
            f"matched. {_causes(prepared, reading)}"
        )
    if prepared.inspection.has_ladder[0]:
        yield (
            "n ripples with about the period of an echo, but its shape is that of evenly spaced "
            "absorption lines. That echo was not matched, so the lines are kept."
        )
    sides = {"reference": prepared.pair.reference, "sample": prepared.pair.sample}
    for name, side in sides.items():
        if (drift := side.scans.drift) and drift.delay_std:
            yield (
                f"The {name}'s {drift.scans} repeats drift by {1e3 * drift.delay_std:.1f} fs and "
                f"{drift.gain_std:.2%}, rms; this was taken out before averaging."
            )
    if (change := prepared.inspection.humidity_change[0]) > _NOTABLE_HUMIDITY:
        yield (
            f"The pulse's tail differs by {change:.0%} between the scans, as when the humidity "
            "changes. The error bars hold the ripple that this leaves."
        )
    if (lowest := prepared.inspection.lowest_good[0]) > prepared.frequency[0]:
        yield f"Below {lowest:.2g} THz the result is far more ragged than noise, and is not valid."
    stacks = prepared.stacks
    is_head_on = prepared.model.terms.one_way and not angle_of(stacks.geometry)
    if stacks.spread and not (is_head_on or stacks.sums_plane_waves):
        yield "The beam's convergence is not corrected for with this crystal or this geometry."


def _causes(prepared: PreparedScan, reading: EchoReading) -> str:
    lag = float(reading.mismatch.lag[0])
    extra = lag / float(reading.lag_per_um[0])
    thickness = reading.layer.thickness + extra
    causes = [f"a thickness of {thickness:.1f} um"] if thickness > 0 else ["a missing layer"]
    if reading.mismatch.mode.relative:
        causes = [f"a piece {abs(extra):.1f} um {'thinner' if lag < 0 else 'thicker'}", "a drift"]
    if reading.per_drift:
        drift = 1e3 * abs(lag) / reading.per_drift
        causes.append(f"a sample scan that drifted {drift:.0f} fs {'late' if lag < 0 else 'early'}")
    if reading.lag_per_spread[0]:
        spread = prepared.stacks.spread + lag / float(reading.lag_per_spread[0])
        if not 0 < spread < _WIDEST_BEAM:
            return f"That lag could be due to {', or '.join(causes)}; no beam would give it."
        causes.append(f"a beam that converges by {convergence_of(spread):.0f} degrees")
    return f"That lag could be due to {', or '.join(causes)}."
