"""The errors of one measurement that are independent from one frequency to the next.

They are its noise, the ringing that the end of the scan took, and what the matching of echoes may
have erased or could not remove. All but the last are variances of ln TF, as (rows, frequencies).
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, complex_log, squared_magnitude
from thzstack.echoes.spectra import GatedSpectra, spectra_of
from thzstack.preparation.stages import PreparedScan
from thzstack.significance import STD_OVER_MEDIAN
from thzstack.traces.sweep import Sweep
from thzstack.uncertainty.budget import Budget, Variance
from thzstack.uncertainty.signal_noise import signal_noise_variances
from thzstack.uncertainty.smoothing import PointErrors

#: By how many tapers a trial cut comes sooner than the scan's end.
FIRST_CUT = 2.0
#: The same for a second trial, since the first may fall on an echo and prove nothing.
SECOND_CUT = 3.5
# The scan must go on for this many times a cut after the unknown's first effect, or the cut takes
# the pulse itself.
_MIN_ROOM_FOR_CUT = 2.5
# A trace still rings if it ends at this many times its noise, which noise alone stays well under.
_RINGING_OVER_NOISE = 2.0
#: A ripple's period counts as at least this many points, for a step that skips through it.
MIN_RIPPLE_POINTS = 5
# A ripple's size is taken over this many periods, so that one real line does not count.
_RIPPLE_PERIODS = 3
# Of a longer period only so many points are taken, or the work would grow as their square.
_MAX_RIPPLE_POINTS = 100


class NoiseMoments(NamedTuple):
    """The means of |δ|² and of δ² for the noise δ in ln TF. The second is None if it is zero."""

    variance: Floats
    pseudo_variance: Complexes | None


def noise_of(prepared: PreparedScan, root: Complexes) -> NoiseMoments:
    """Return the variance and pseudo-variance of the noise in ln(TF_mod / TF_exp).

    That is the log ratio of the modelled to the measured transfer function, at the extracted index
    ``root``. The noise of both traces counts.
    """
    reference, sample = trace_noise_variances(prepared, root)
    if isinstance(prepared.pair, Sweep):
        return NoiseMoments(reference + sample, None)
    noises, frequency = prepared.pair.noises, prepared.frequency
    if all(noise.pseudo_variance is None for noise in noises):
        return NoiseMoments(reference + sample, None)
    pseudo_variance = reference * noises[0].pseudo_variance_at(frequency)
    pseudo_variance = pseudo_variance + sample * noises[1].pseudo_variance_at(frequency)
    return NoiseMoments(reference + sample, np.asarray(pseudo_variance))


def trace_noise_variances(prepared: PreparedScan, root: Complexes) -> tuple[Floats, Floats]:
    """Return the variances of ln(TF_mod / TF_exp) from reference and sample noise.

    TF_mod and TF_exp are the modelled and the measured transfer function, and ``root`` is the
    extracted index n + ik. The variances allow for the model's own dependence on the noise: the
    fraction of each echo that lies within the scan is computed from the same noisy traces.
    """
    terms, transfer, spectra = prepared.model.terms, prepared.model.transfer, prepared.spectra
    values, group_index = transfer.symbol_values(root), prepared.window.group_index
    reference_gain = spectra.reference.noise_gain(
        terms, terms.on_reference, transfer.numerator, values, group_index
    )
    sample_gain = spectra.sample.noise_gain(
        terms, terms.on_sample, transfer.denominator, values, group_index
    )
    reference, sample = spectra.contributions
    return reference * reference_gain, sample * sample_gain


def point_errors(scans: Sequence[PreparedScan], budget: Budget, noise: Variance) -> PointErrors:
    """Return the errors that set one frequency's index apart from its neighbours', for smoothing.

    They are the variance from ``noise``, and the ringing which the scan cut off, as ``budget`` has
    it. ``scans`` has one measurement for all indices, or one for each.
    """
    fractions, resolutions = zip(*map(_noise_spread_over_scan, scans), strict=True)
    tail = sum(part.variance.real for part in budget.only("tail").parts)
    variance = (noise.real + noise.imag) / 2
    return PointErrors(
        np.sqrt(variance + tail),
        np.sqrt(variance * np.concatenate(fractions) + tail),
        np.broadcast_to(np.concatenate(resolutions), variance.shape),
    )


@np.errstate(all="ignore")
def _noise_spread_over_scan(prepared: PreparedScan) -> tuple[Floats, Floats]:
    """Return the fraction of the noise's variance that averages out, and its resolution in THz.

    Noise that is spread over a trace of length T is independent between frequencies 1 / T apart.
    Jitter and laser noise ride on the pulse, and so are as smooth in frequency as its spectrum. A
    change of humidity moves a line's whole wing. Neither of those averages out. Both results are
    (traces, frequencies).
    """
    spectra = prepared.spectra
    if not isinstance(spectra, GatedSpectra):
        ones = np.ones(spectra.noise.shape)
        return ones, ones * prepared.oversampling * (prepared.settings.step or 0.0)
    pair, riding = spectra.pair, signal_noise_variances(spectra.pair)
    if pair.shares_noise.any():
        of_change = np.ravel(pair.change_noise.signal_dependent)
        riding[:, 1] = np.where(pair.shares_noise, of_change, riding[:, 1])
    reference_power, sample_power = (
        squared_magnitude(gate.spectrum) for gate in (spectra.reference, spectra.sample)
    )
    # Noise that the sample shares cancels in part, and both kinds of it alike.
    without_humidity = attrs.evolve(spectra, humidity=None) if spectra.humidity else spectra
    reference, sample = without_humidity.contributions
    reference = reference * np.fmax(1 - riding[:, :1] / reference_power / spectra.variances[0], 0)
    sample = np.fmax(sample - riding[:, 1:] / sample_power, 0)
    spread = reference + sample
    from_reference = np.where(spread > 0, reference / spread, 0)
    resolution = from_reference / spectra.reference.length
    resolution += (1 - from_reference) / spectra.sample.length
    return np.where(spread > 0, spread / spectra.noise**2, 0), resolution


def has_room_to_end_sooner(prepared: PreparedScan, sooner: float) -> Flags:
    """Mark the traces that would still hold their pulse if they ended earlier.

    ``sooner`` is the time in ps to be cut off. No trace is marked unless the model weights each
    echo by how much of it the scan recorded, as the echo model "gated" does.
    """
    time_left = prepared.window.reach - prepared.model.terms.first_touch
    has_room = (time_left >= _MIN_ROOM_FOR_CUT * sooner) & prepared.model.echoes.gated
    return np.asarray(has_room)


def change_by_sooner_end(prepared: PreparedScan, root: Complexes, sooner: float) -> Floats:
    """Return how far the model misses the data once both scans end ``sooner`` ps sooner.

    That is |ln(TF_mod / TF_exp)|, for the modelled and the measured transfer function. The unknown
    stays at ``root``, the index that the whole scans gave.
    """
    window = prepared.window
    shorter = attrs.evolve(window.cut_sooner(sooner), reach=window.reach - sooner)
    spectra = spectra_of(prepared.pair, shorter, prepared.frequency)
    model = prepared.model.with_gates(shorter, spectra)
    with np.errstate(all="ignore"):
        return np.abs(complex_log(model.transfer.transfer(root) / model.spectra.transfer))


class LostTail(NamedTuple):
    """The variance of ln TF that lost ringing stands for, and the change by a cut that shows it."""

    variance: Floats
    cut_change: Floats


def lost_tail(prepared: PreparedScan, root: Complexes) -> LostTail | None:
    """Return the error from ringing cut off by the scan's end; None if no trace rings.

    The scan is ended a little sooner, with the index fixed at its extracted value ``root``. The
    result holds the size of the resulting change in ln(transfer function), and as a variance the
    part of its square that exceeds the noise. This estimates the error because a decaying
    oscillation is about as large just after the scan's end as just before it.
    """
    if isinstance(prepared.pair, Sweep):
        return None
    sample = prepared.pair.sample
    sooner, cut = FIRST_CUT * sample.scans.taper, prepared.window.sample_cut[:, None]
    rings = sample.scans.level(cut - sooner, cut)[:, 0] > _RINGING_OVER_NOISE * sample.noise_level
    rings &= has_room_to_end_sooner(prepared, sooner)
    if not rings.any():
        return None
    change = change_by_sooner_end(prepared, root, sooner)
    beyond_noise = np.nan_to_num(np.minimum(change, 1) ** 2 - prepared.problem.noise**2)
    return LostTail(np.maximum(beyond_noise, 0) * rings[:, None], change)


def scatter_beyond_noise(
    prepared: PreparedScan, root: Complexes, tail: LostTail | None, *, is_matched: bool = True
) -> dict[str, Floats]:
    """Return the variances of ln(transfer function) from sources other than noise.

    The key "tail" has the variance from ringing that the scan's end cut off. It is taken from
    ``tail``, which is None if no trace rings. The key "echo" has that from real absorption lines
    that fitting an echo's delay and amplitude may have erased. It is evaluated at the extracted
    index ``root``, and only if ``is_matched`` says that the echoes were so fitted. A source that is
    zero is left out.
    """
    variances = {
        "tail": tail.variance if tail else None,
        "echo": _erased_lines(prepared, root) if is_matched else None,
    }
    return {name: one for name, one in variances.items() if one is not None and one.any()}


def _erased_lines(prepared: PreparedScan, root: Complexes) -> Floats | None:
    """Return the variance of ln(transfer function) from lines mistaken for an echo.

    Fitting a modelled echo's delay and amplitude may have removed real absorption lines from the
    spectrum. The variance is the square of the ambiguous part of that correction, evaluated at the
    extracted complex index ``root``. It is None if no part is ambiguous.
    """
    fractions = [mismatch.ambiguous for mismatch in prepared.inspection.mismatches]
    if not np.any(fractions):
        return None
    matched = prepared.model.transfer
    unmatched = matched.with_factors(dict.fromkeys(matched.tags, np.ones(1, complex)))
    removed = complex_log(unmatched.transfer(root) / matched.transfer(root))
    return squared_magnitude(np.max(fractions, axis=0)[:, None] * removed)


def unmatched_ripple(prepared: PreparedScan, root: Complexes, noise: Variance) -> Variance | None:
    """Return the variance of n and k about their mean over an echo's ripple period.

    ``root`` is the extracted n + ik. What its variance from ``noise`` explains is subtracted. In
    reflection a modelled echo cannot be adjusted to the measured one, since that echo measures the
    unknown. What the model misses of it stays in the index as a ripple. The result is None where
    there is no such ripple.
    """
    # Only now, since scipy's own BLAS takes memory that a streamed image cannot spare.
    from scipy.ndimage import median_filter, uniform_filter1d

    distance, step = prepared.model.branch_distance, prepared.step
    round_trips = prepared.stacks.transit(distance, prepared.window.group_index)
    periods = np.rint(1 / np.maximum(round_trips * step, 1e-9))
    periods = np.broadcast_to(np.maximum(periods, MIN_RIPPLE_POINTS).astype(int), len(root))
    is_resolved = _RIPPLE_PERIODS * periods <= root.shape[1]
    parts = np.nan_to_num([root.real, root.imag])
    variance = np.zeros(parts.shape)
    for period in np.unique(periods[is_resolved]):
        rows = periods == period
        deviation = np.abs(parts[:, rows] - uniform_filter1d(parts[:, rows], period))
        stride = 1 + period // _MAX_RIPPLE_POINTS
        typical = median_filter(
            deviation[..., ::stride], (1, 1, _RIPPLE_PERIODS * period // stride)
        )
        typical = typical.repeat(stride, axis=-1)[..., : root.shape[1]]
        variance[:, rows] = (STD_OVER_MEDIAN * typical) ** 2
    # Noise alone gives such an estimate up to about twice its own variance.
    real, imag = np.fmax(variance[0] - 2 * noise.real, 0), np.fmax(variance[1] - 2 * noise.imag, 0)
    return Variance(real, imag) if real.any() or imag.any() else None
