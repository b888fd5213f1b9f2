"""Where to end the two traces before transforming them."""

from collections.abc import Iterator

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.traces.pair import TracePair
from thzstack.traces.scans import Scans, ramp

# The sooner cuts that are tried, in tapers. The last one clears an echo with a slow tail.
_RETREATS = np.r_[np.arange(0, 4.5, 0.25), np.arange(4.5, 16.1, 0.5)]
_PULSE_TAPERS = 3.0  # tapers after its peak, by which a pulse is over
_CYCLE = 1.25  # tapers; a level is taken over this, so that it is no zero crossing
# A pulse has died away where its rms field is under this fraction of its peak.
_DIED_AWAY = 1e-3
# A sample rings by itself if it does so this many times as strongly as the reference.
_SAMPLE_RINGING = 4.0
# It must do so for this many cycles in a row, which is longer than an echo lasts.
_RINGING_STRETCHES = 3
# A sooner cut must be this many times quieter, to be worth the scan that it loses.
_QUIETER = 3.0
# The scan's end must hold over this fraction of the peak; less does no harm where it is cut.
_MIN_END_LEVEL = 1e-4
_MAX_FACE_REFLECTION = 0.5  # the most that a window's face reflects
_AS_QUIET = 1.5  # times the quietest level; the latest such cut is taken
_NO_ECHO = 5e-3  # of the peak, rms: one echo of a twentieth in 30 ps
_LONG_STRETCH = 8.0  # tapers, over which chance hardly moves the level of noise
_NOISE_CEILING = 2  # times the noise: a lower level is as quiet as this scan can show
_ONLY_NOISE = 1.2  # times the noise, which a stretch of noise alone stays under


def matched_cuts(pair: TracePair, lag: Floats, *, may_ring: bool) -> tuple[Floats, Floats]:
    """Return the times in ps at which to end the reference trace and the sample trace.

    Each has one value per measurement (row), chosen so that both traces run equally long after
    their pulses. ``lag`` is the delay in ps of each sample pulse. Matching the cuts cancels the
    ripple of humid air and of the instrument's own ringing. With ``may_ring``, a sample trace is
    left whole if it still has signal after the reference has died away.
    """
    reference, sample = pair.reference.scans, pair.sample.scans
    sample_cut = np.minimum(sample.end, reference.end + lag)
    reference_cut = sample_cut - lag
    has_excess = sample_cut < sample.end - sample.taper
    if may_ring and has_excess.any():
        whole = has_excess & _sample_outlasts_reference(
            pair, reference_cut[:, None], sample_cut[:, None]
        )
        sample_cut = np.where(whole, sample.end, sample_cut)
    return reference_cut, sample_cut


def _sample_outlasts_reference(pair: TracePair, reference_cut: Floats, sample_cut: Floats) -> Flags:
    """Mark the measurements whose sample trace is better left whole than cut short.

    ``reference_cut`` and ``sample_cut`` are the proposed end times in ps, as (measurements, 1), and
    lie equally long after the two pulses. A measurement is marked if the reference has died away by
    then and the sample has not, or if the sample rings far more strongly than the reference.
    Cutting the sample would then remove more signal than the reference lacks.
    """
    reference, sample = pair.reference.scans, pair.sample.scans
    taper = sample.taper
    stretch = _PULSE_TAPERS * taper
    tail = reference.level(reference_cut - stretch, reference_cut)[:, 0]
    is_over = tail < np.maximum(_DIED_AWAY, _NOISE_CEILING * pair.reference.noise_level)
    rest = sample.level(sample_cut - stretch, np.full(sample_cut.shape, sample.end))[:, 0]
    # A reference that was stopped soon after its pulse is judged by its very end.
    cycle = _CYCLE * taper
    last = reference.level(reference_cut - cycle, reference_cut)[:, 0]
    starts = sample_cut + cycle * (np.arange(_RINGING_STRETCHES) - _RINGING_STRETCHES / 2)
    ringing = sample.level(starts, starts + cycle).min(axis=1)
    rings = ringing > _SAMPLE_RINGING * np.maximum(last, pair.sample.noise_level)
    return np.asarray((is_over & (rest > 2 * tail)) | rings)


def ends_in_noise(pair: TracePair, sample_cut: Floats, stretch: Floats) -> Flags:
    """Mark the sample traces that hold only noise in their last ``stretch`` ps.

    Each trace (row) ends at its ``sample_cut``, in ps.
    """
    sample, cut = pair.sample, sample_cut[:, None]
    level = sample.scans.level(cut - stretch[:, None] - sample.scans.taper, cut)[:, 0]
    return np.asarray(level < _ONLY_NOISE * sample.noise_level)


def ends_quietly(pair: TracePair, sample_cut: Floats, stretch: Floats) -> Flags:
    """Mark the sample traces with no significant echo in their last ``stretch`` ps.

    Each trace is taken to end at its time ``sample_cut``, in ps. It is marked if its rms field over
    that interval is near the noise, or negligible beside its peak.
    """
    cut = sample_cut[:, None]
    level = pair.sample.scans.level(cut - stretch[:, None], cut)[:, 0]
    return np.asarray(level < np.maximum(_ONLY_NOISE * pair.sample.noise_level, _NO_ECHO))


def cut_alike(pair: TracePair, rows: Integers) -> Iterator[tuple[Integers, TracePair]]:
    """Yield measurements with both traces faded out equally long after their pulses.

    ``rows`` has the numbers of the measurements of ``pair`` to treat, which are in transmission.
    Each item is a group of those numbers and its faded traces. Measurements from which the fading
    would take nothing but noise are left out.
    """
    cuts = np.array(matched_cuts(pair, pair.delay, may_ring=True))
    cuts -= retreat_from_echo(pair, *cuts)
    sides = (pair.reference, pair.sample)
    loses_signal = np.zeros(len(pair), bool)
    for side, cut in zip(sides, cuts[..., None], strict=True):
        scans = side.scans
        starts = np.minimum(cut - scans.taper, scans.end - _LONG_STRETCH * scans.taper)
        level = scans.level(starts, np.full(cut.shape, scans.end))[:, 0]
        loses_signal |= level > _ONLY_NOISE * side.noise_level
    rows = rows[loses_signal[rows]]
    # Repeats belong to a single row.
    for group in [rows] if pair.reference.scans.deviations is None else rows[:, None]:
        if group.size:
            faded = (
                _faded(side.scans, group, cut[group]) for side, cut in zip(sides, cuts, strict=True)
            )
            yield group, TracePair.of(*faded)


def _faded(scans: Scans, rows: Integers, cuts: Floats) -> Scans:
    """Return the traces numbered ``rows``, each faded to zero at its time in ``cuts``.

    The times are in ps, and the fade lasts as long as the taper at the end of a scan. A trace is
    left whole if the fade would reach its pulse's peak.
    """
    rows = rows % len(scans)
    # A cut that would take the pulse itself comes of a delay that means nothing.
    cuts = np.where(scans.time[scans.peak_points[rows]] + scans.taper < cuts, cuts, scans.end)
    # In place of the taper at the scan's end, which the pair will apply, not on top of it.
    new, old = (ramp((end - scans.time) / scans.taper) for end in (cuts[:, None], scans.end))
    fade = np.where(cuts[:, None] < scans.end, new / np.maximum(old, 1e-300), 1)
    return attrs.evolve(
        scans, fields=scans.fields[rows] * fade, onset_points=scans.onset_points[rows]
    )


def retreat_from_echo(
    pair: TracePair, reference_cut: Floats, sample_cut: Floats, needed: Floats | float = 0.0
) -> Floats:
    """Return how many ps sooner to end each pair of traces, so as not to cut an echo.

    ``reference_cut`` and ``sample_cut`` are the traces' present end times in ps. The result is zero
    unless the signal is far weaker shortly before them. ``needed`` is the delay in ps of an echo
    that must stay whole, because it measures the unknown material.

    The model treats an echo as a purely delayed pulse to find how much of it was recorded. That is
    exact for a whole echo or none, but only approximate for part of one, and a thin dispersive film
    magnifies the error.
    """
    taper = pair.sample.scans.taper
    level = np.zeros((len(pair), _RETREATS.size))
    for side, cut in ((pair.reference, reference_cut), (pair.sample, sample_cut)):
        ends = cut[:, None] - taper * _RETREATS
        side_level = np.maximum(
            side.scans.level(ends - _CYCLE * taper, ends),
            _NOISE_CEILING * side.noise_level[:, None],
        )
        if np.any(needed):
            # The gates cut that much sooner too, and a tail there returns as an echo.
            inner = ends - np.reshape(needed, (-1, 1))
            side_level = np.maximum(
                side_level, _MAX_FACE_REFLECTION * side.scans.level(inner - _CYCLE * taper, inner)
            )
        last_needed = np.maximum(side.scans.time[side.scans.peak_points], side.scans.onset + needed)
        pulse_over = last_needed[:, None] + _PULSE_TAPERS * taper
        level = np.maximum(
            level, np.where((ends > pulse_over) | (_RETREATS == 0), side_level, np.inf)
        )
    quiet = level <= _AS_QUIET * level.min(axis=1, keepdims=True)
    first_quiet = quiet.argmax(axis=1)
    worthwhile = level[:, 0] > np.maximum(
        _QUIETER * level[np.arange(len(pair)), first_quiet], _MIN_END_LEVEL
    )
    return np.where(worthwhile, taper * _RETREATS[first_quiet], 0.0)
