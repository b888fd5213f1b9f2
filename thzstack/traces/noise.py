"""How much noise a trace carries at each frequency, judged from the trace alone.

    variance(f) = floor · c(f) · scan length + signal-dependent noise

The white floor shows in the spectrum above the pulse's band. So does signal-dependent noise
(jitter and laser noise), as a shelf at which the spectrum stops falling.

The colour c shows before the pulse. A lock-in's filter or a wandering baseline puts far more noise
into the pulse's band than above it. The stretch before the pulse is short, so the traces are
pooled, and c may only fall with frequency. It counts if it beats white noise in log-likelihood,
Σ N [P (1 − 1/c) − ln c], where P is a band's measured power over the floor and N its number of
independent values.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, interpolate_rows, squared_magnitude
from thzstack.significance import SIGNIFICANT
from thzstack.traces.fourier import fast_size, grid_field, grid_frequencies, grid_spectrum
from thzstack.traces.scans import Scans, ramp

#: A spectrum is above the noise where it exceeds this many standard deviations.
NOISE_MARGIN = SIGNIFICANT

# The white floor is sought in this many equal bands, so that some lie above the pulse's.
_FLOOR_BANDS = 8
# The squared mean of the magnitude over its mean square: π/4 for noise, 1 for a smooth spectrum.
_MAX_STEADINESS = 0.9
# Each band is this much wider than the last. A pulse's tail falls severalfold from one to the next.
_BAND_RATIO = 1.15
# No band has fewer bins, or chance would decide its mean.
_MIN_BAND_BINS = 6
# A band is on a shelf if it is under this many times the mean of the next few.
_LEVEL_RATIO = 1.5
# The number of those next bands, over which a pulse's tail would fall far.
_NEXT_BANDS = 3
# Jitter that is smooth in time gives no level shelf, but a knee: a fall in power by this factor
# from one band to the next.
_FALL_BEFORE_KNEE = 8.0
# After a knee, the power falls by under this factor over two bands.
_FALL_AFTER_KNEE = 4.0
# A knee lies under this fraction of the peak amplitude; a higher one is the pulse's own shape.
_HIGHEST_KNEE = 0.01
_SHELF_BANDS = 5  # an octave, over which the shelf's height is taken
# Signal-dependent noise stays under this fraction of the peak amplitude.
_HIGHEST_SHELF = 0.03
# The ghosts that a stage's errors make of a pulse commonly reach this fraction of its peak
# amplitude, so a hump under it is no signal.
_GHOST = 3e-3
# A sample's shelf, over its own peak, is at most this many times as high as the reference's.
_SAMPLE_OVER_REFERENCE = 3.0

#: The edges in THz of the half-octaves in which the colour is found.
EDGES = np.r_[0.0, 2.0 ** np.arange(-6, 8.1, 0.5)]
#: The centres in THz of those bands.
KNOTS = np.r_[EDGES[1] / 2**0.25, np.sqrt(EDGES[1:-1] * EDGES[2:])]

_MIN_LEAD_POINTS = 12  # before the pulse; fewer give no usable spectrum
_FADE = 0.2  # the fraction of that stretch that is tapered, at either end
# The later half holds the pulse's leading edge if it has this many times the earlier one's power.
_RISING = 5.0
# The stretch is then halved, but only so often, or too little of it would be left.
_MAX_HALVINGS = 2
_MIN_PERIODS_IN_LEAD = 0.7  # in the stretch; slower noise looks like its baseline
# The gain in log-likelihood over white noise. Chance gives it to a few white scans in a thousand.
_MIN_COLOUR_EVIDENCE = 7.0
# Pre-pulses are shared if subtracting their prediction leaves under this fraction of the power.
_MAX_UNSHARED_POWER = 0.4
_WHITE_KNOTS = 4  # the highest two octaves, where the colour has died away
_WIENER_FLOOR = 1e-6  # of the peak power: keeps the filter finite where the reference has none
# In the pulse's periods before its peak: it starts here, and what comes sooner is a pre-pulse.
_PERIODS_BEFORE = 2.0
# In periods after the peak: it ends here, later than it starts since a sample draws out its tail.
_PERIODS_AFTER = 3.0


@attrs.frozen(eq=False)
class Noise:
    """The variance of a trace's spectrum, with one row for each trace.

    Attributes
    ----------
    frequency, density
        Additive noise: the variance for each ps of scan.
    ``signal_dependent``
        The variance from jitter and laser noise. They scale with the pulse, so a longer scan adds
        no more of them, and they are the same at every frequency.
    pseudo_variance
        How the noise is split between amplitude and phase. It is the mean square of the complex
        noise over its variance, measured along the spectrum's own phase: +1 for pure amplitude
        noise, -1 for pure jitter, and 0 for noise that is added to the field.
    """

    frequency: Floats
    density: Floats
    signal_dependent: Floats | float = 0.0
    pseudo_variance: Complexes | None = None

    def variance_at(self, frequency: Floats, length: Floats | float) -> Floats:
        """Return the noise variance of a spectrum taken over ``length`` ps of a scan.

        It is the noise density times ``length``, plus the variance from jitter and laser noise. The
        result is (traces, frequencies).
        """
        return (
            interpolate_rows(frequency, self.frequency, self.density) * length
            + self.signal_dependent
        )

    def pseudo_variance_at(self, frequency: Floats) -> Complexes | float:
        """Return how the noise divides between amplitude and phase at these frequencies.

        The value is the mean square of the complex noise over its variance, with the phase measured
        from the spectrum's own. It is +1 for pure amplitude noise, −1 for pure phase noise, and 0
        for equal parts. If the division is not known, the result is 0.0.
        """
        if self.pseudo_variance is None:
            return 0.0
        return interpolate_rows(frequency, self.frequency, self.pseudo_variance)


def white_floor(density: Floats) -> tuple[Floats, Flags]:
    """Return the mean power of a spectrum's quietest bands, and whether it looks like noise.

    Noise is level and ragged, whereas the tail of a pulse's spectrum is smooth. ``density`` is the
    power as (traces, bins), and both results are (traces, 1).
    """
    width = density.shape[1] // _FLOOR_BANDS
    bands = density[:, -width * _FLOOR_BANDS :].reshape(len(density), _FLOOR_BANDS, width)
    means = bands.mean(axis=2)
    # Chance moves the mean of a narrow band further.
    quiet = means <= (2 + 8 / np.sqrt(width)) * means.min(axis=1, keepdims=True)
    count = quiet.sum(axis=1, keepdims=True)
    floor = (means * quiet).sum(axis=1, keepdims=True) / count
    steady = (np.sqrt(bands).mean(axis=2) ** 2 * quiet).sum(axis=1, keepdims=True) / count
    return floor, (count > 1) & (steady < _MAX_STEADINESS * floor)


def band_means(power: Floats) -> Floats:
    """Return each spectrum's mean power in bands that widen with frequency: (traces, bands)."""
    edges = [0]
    while True:
        edge = max(round(_BAND_RATIO * edges[-1]), edges[-1] + _MIN_BAND_BINS)
        if edge >= power.shape[1]:
            break
        edges.append(edge)
    return np.asarray(np.add.reduceat(power, edges, axis=1) / np.diff([*edges, power.shape[1]]))


def reference_shelf(bands: Floats) -> Floats:
    """Return the power at which the reference's spectrum levels off into noise.

    ``bands`` is the mean power, as (traces, frequency bands). The result is (traces, 1), and is
    zero if the spectrum never levels off. This plateau measures jitter and laser noise, which scale
    with the signal and so cannot be seen in the trace before the pulse.
    """
    return _shelf_height(bands, _beyond_pulse(bands), _knees(bands))


def sample_shelf(bands: Floats, reference: Floats) -> Floats:
    """Return the power at which the sample's spectrum levels off into noise.

    This is the noise that scales with the signal, such as jitter. ``bands`` and ``reference`` are
    the mean powers of the sample and of the reference, as (traces, frequency bands). The sample's
    spectrum may reach that level at a much lower frequency than the reference's. The result is
    (traces, 1), and is zero for a spectrum that never levels off.
    """
    peak = bands.max(axis=1, keepdims=True)
    beyond = _beyond_pulse(reference)
    signal = (bands > _GHOST**2 * peak) & ~beyond
    after_signal = np.cumsum(signal[:, ::-1], axis=1)[:, ::-1] == 0
    reference_height = reference_shelf(reference) / reference.max(axis=1, keepdims=True)
    # Jitter belongs to the stage, so a knee far above the reference's is the sample's own.
    highest = _SAMPLE_OVER_REFERENCE**2 * reference_height * peak
    shelf = _shelf_height(bands, after_signal, _knees(bands) & (bands < highest))
    return np.asarray(np.minimum(shelf, np.maximum(highest, _GHOST**2 * peak)))


def _beyond_pulse(bands: Floats) -> Flags:
    """Mark the high-frequency bands in which a pulse's spectrum may be only noise.

    ``bands`` is the mean power, as (traces, frequency bands). The marks start at the first band
    past the peak whose power is below a fixed fraction of the peak's, and run to the end.
    """
    past_peak = np.arange(bands.shape[1]) > bands.argmax(axis=1)[:, None]
    weak = bands < _HIGHEST_SHELF**2 * bands.max(axis=1, keepdims=True)
    return np.asarray(np.cumsum(past_peak & weak, axis=1) > 0)


def _knees(bands: Floats) -> Flags:
    """Flag the weak frequency bands at which a spectrum's steep fall turns into a slow one.

    Such a knee marks where noise from timing jitter takes over from the pulse. ``bands`` is the
    mean power, as (traces, bands).
    """
    falls = np.pad(bands[:, :-1] / (bands[:, 1:] + 1e-300), ((0, 0), (1, 1)), constant_values=1)
    strong = bands > _HIGHEST_KNEE**2 * bands.max(axis=1, keepdims=True)
    stays_weak = np.cumsum(strong[:, ::-1], axis=1)[:, ::-1] == 0
    later = falls[:, 1:] * np.pad(falls[:, 2:], ((0, 0), (0, 1)), constant_values=1)
    steep_before = falls[:, :-1] > _FALL_BEFORE_KNEE
    slow_after = np.maximum(falls[:, 1:], later) < _FALL_AFTER_KNEE
    knees = stays_weak & steep_before & slow_after
    knees[:, -_SHELF_BANDS - 1 :] = False
    return np.asarray(knees)


def _shelf_height(bands: Floats, allowed: Flags, knees: Flags) -> Floats:
    """Return the power at which each spectrum levels off into noise, or else zero.

    ``bands`` is the mean power, as (traces, frequency bands). ``knees`` marks the bands at which a
    steep fall turns into a slow one, and ``allowed`` those that may be noise. The plateau starts at
    the first band that is a knee, or that is allowed and beyond which the power stops falling. The
    result is the mean over the octave from there, as (traces, 1). A plateau too strong to be noise
    also gives zero.
    """
    count = bands.shape[1]
    # Summed from the weak end, so that rounding does not lose the weak bands.
    rest = np.pad(np.cumsum(bands[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, _SHELF_BANDS + 1)))

    def mean(skipped: int, width: int) -> Floats:
        """Return, for each band, the mean of ``width`` bands that start ``skipped``
        bands above it.
        """
        present = np.clip(count - np.arange(count) - skipped, 1, width)
        return np.asarray(
            (rest[:, skipped:][:, :count] - rest[:, skipped + width :][:, :count]) / present
        )

    level = allowed & (bands < _LEVEL_RATIO * mean(1, _NEXT_BANDS))
    # Sampling flattens any tail in the last octave, but only noise rises again.
    rises = bands[:, :-1] < bands[:, 1:]
    level[:, -_SHELF_BANDS - 1 :] &= rises[:, -_SHELF_BANDS:].any(axis=1, keepdims=True)
    level |= knees
    height = np.take_along_axis(mean(0, _SHELF_BANDS), level.argmax(axis=1)[:, None], axis=1)
    # One that lies so high on the whole is a second lobe of the pulse's spectrum.
    plausible = height < (_HIGHEST_SHELF / 2) ** 2 * bands.max(axis=1, keepdims=True)
    return np.asarray(height * (level.any(axis=1, keepdims=True) & plausible))


@attrs.frozen(eq=False)
class LeadNoise:
    """The noise in the lead, the stretch of a scan before the pulse, in half-octave bands.

    ``density`` is its power density, and ``count`` the number of independent values behind that.
    Both are (rows, knots).
    """

    density: Floats
    count: Floats

    @classmethod
    def of(cls, fields: Floats, step: float, stops: Integers) -> "LeadNoise":
        """Return the noise spectrum of each trace before its pulse, in half-octave bands.

        ``fields`` is (traces, times), with points ``step`` ps apart. Each trace is used from its
        start up to its index in ``stops``.
        """
        size = fast_size(max(fields.shape[1] // 2, _MIN_LEAD_POINTS))
        lengths = np.minimum(stops, size)[:, None]
        part = fields[:, : max(int(lengths.max()), 2)]
        for _ in range(_MAX_HALVINGS):
            early = _variance_between(part, 0 * lengths, lengths // 2)
            late = _variance_between(part, lengths // 2, lengths)
            lengths = np.where(late > _RISING * early, lengths // 2, lengths)
        position = (np.arange(part.shape[1]) + 0.5) / np.maximum(lengths, 1)
        window = ramp(position / _FADE) * ramp((1 - position) / _FADE)
        weight = np.maximum(window.sum(axis=1, keepdims=True), 1e-9)
        energy = np.maximum((window**2).sum(axis=1, keepdims=True), 1e-9)
        part = (part - (part * window).sum(axis=1, keepdims=True) / weight) * window
        power = squared_magnitude(grid_spectrum(part, size)) * (step / energy)
        knots = np.digitize(grid_frequencies(size, step), EDGES)
        member = knots[:, None] == np.arange(1, EDGES.size)
        member[0] = False
        bins = member.sum(axis=0)
        resolved = (KNOTS * lengths * step > _MIN_PERIODS_IN_LEAD) & (lengths >= _MIN_LEAD_POINTS)
        return cls(power @ member / np.maximum(bins, 1), bins * weight / size * resolved)

    def white(self) -> tuple[Floats, Floats]:
        """Return the white noise's density before the pulse, and how uncertain that is.

        The density is the mean over the highest two octaves. The second result is the factor by
        which chance may move it. Both are (traces, 1).
        """
        present = self.count > 0
        top = self.count * (np.cumsum(present[:, ::-1], axis=1)[:, ::-1] <= _WHITE_KNOTS)
        count = np.maximum(top.sum(axis=1, keepdims=True), 1e-100)
        density = (top * self.density).sum(axis=1, keepdims=True) / count
        # The upper limit of a mean of so many exponential values, with a margin.
        return density, 1.3 + SIGNIFICANT * (1 / np.sqrt(count) + 1 / count)

    def over(self, floor: Floats) -> "LeadNoise":
        """Return a copy with the density divided by ``floor``, the density of the white noise."""
        return LeadNoise(self.density / floor, self.count)


def _variance_between(part: Floats, starts: Integers, stops: Integers) -> Floats:
    """Return the variance of each trace over its own range of points, as (traces, 1).

    ``part`` is (traces, points). A trace's range runs from its index in ``starts`` up to, but not
    including, its index in ``stops``.
    """
    points = np.arange(part.shape[1])
    inside = (starts <= points) & (points < stops)
    count = np.maximum(stops - starts, 1)
    level = part - (part * inside).sum(axis=1, keepdims=True) / count
    return np.asarray((level**2 * inside).sum(axis=1, keepdims=True) / count)


def colour_of(leads: Sequence[LeadNoise]) -> Floats:
    """Return the factor by which the noise's density exceeds white noise, against frequency.

    The result is (traces, bands), for the half-octave bands centred on ``KNOTS``. It is found by
    pooling the ``leads``: the noise spectra before the pulses, each already divided by its own
    white density. It is 1 unless they differ from white noise by more than chance.
    """
    count = sum((lead.count for lead in leads), np.zeros(1))
    total = sum((lead.density * lead.count for lead in leads), np.zeros(1))

    def evidence_for(colour: Floats) -> Floats:
        """Return the log-likelihood ratio of coloured to white noise, as (traces, 1).

        ``colour`` is the factor by which the noise density exceeds that of white noise, in each
        frequency band.
        """
        return np.asarray((total * (1 - 1 / colour) - count * np.log(colour)).sum(1, keepdims=True))

    # No falling colour fits better than a free one, and that rules out most white noise.
    colour = np.maximum(total / np.maximum(count, 1e-300), 1)
    rows = evidence_for(colour)[:, 0] > _MIN_COLOUR_EVIDENCE
    if not rows.any():
        return np.ones(colour.shape)
    colour[rows] = np.maximum(_falling_means(total[rows], count[rows]), 1)
    evidence = evidence_for(colour)
    # Below what the stretch resolves, a baseline wanders more the slower it is.
    colour *= np.maximum(KNOTS[(count > 0).argmax(axis=1)][:, None] / KNOTS, 1)
    return np.where(evidence > _MIN_COLOUR_EVIDENCE, colour, 1.0)


def _falling_means(total: Floats, count: Floats) -> Floats:
    """Return the likeliest means that never rise from band to band: an isotonic regression.

    Each frequency band has ``count`` values whose sum is ``total``. All are (traces, bands).
    """
    fitted = np.full(total.shape, np.inf)
    used = np.flatnonzero((count > 0).any(axis=0))
    for first in used:
        # The min-max formula: the minimum over starts of the maximum over ends of the mean.
        weight = np.cumsum(count[:, first:], axis=1)
        means = np.cumsum(total[:, first:], axis=1) / np.maximum(weight, 1e-300)
        largest_mean = np.maximum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
        usable = count[:, first, None] > 0
        fitted[:, first:] = np.minimum(fitted[:, first:], np.where(usable, largest_mean, np.inf))
    highest = np.where(np.isfinite(fitted), fitted, 0).max(axis=1, keepdims=True)
    return np.asarray(np.minimum(fitted, highest))


def unshared_lead(
    reference: Scans, sample: Scans, delay: float, period: float, floors: tuple[Floats, Floats]
) -> LeadNoise | None:
    """Return the noise before one sample's pulse, less the pre-pulses that the reference has too.

    Pre-pulses are signal. The filter that turns the reference's pulse into the sample's does the
    same to them, so it predicts the sample's field before its pulse, and the residual of that
    prediction is noise. The result is None if the traces share no pre-pulses.

    The noise is given in units of the white noise that the residual should hold, which follows from
    ``floors``, the white densities of the reference and the sample. ``delay`` is that of the
    sample's pulse, and ``period`` that of the reference's, both in ps.
    """
    step = sample.step
    size = fast_size(2 * round(max(reference.duration, sample.duration) / step) + 2)
    peak = float(reference.time[reference.peak_points[0]])

    def pulse(scans: Scans, centre: float) -> Complexes:
        """Return the spectrum of the main pulse alone, whose peak is at ``centre`` ps."""
        periods = (scans.time - centre) / period
        window = ramp(periods + _PERIODS_BEFORE) * ramp(_PERIODS_AFTER - periods)
        return grid_spectrum(scans.on_grid(scans.fields * window, step), size)

    before = pulse(reference, peak)
    after = pulse(sample, peak + delay)
    power = squared_magnitude(before)
    wiener_filter = after * before.conj() / (power + _WIENER_FLOOR * power.max() + 1e-300)
    whole = grid_spectrum(reference.on_grid(reference.faded_in, step), size)
    predicted = grid_field(wiener_filter * whole, size)
    # The sample's first ps have no counterpart if the reference began too late.
    skipped = max(reference.time[0] + reference.taper + delay - sample.time[0], 0)
    first = round(skipped / step)
    fields = sample.on_grid(sample.fields, step)
    # A strong pre-pulse may have been taken for the onset.
    end = np.maximum(sample.onset, peak + delay - _PERIODS_BEFORE * period - sample.taper)
    stops = np.rint((end - sample.time[0]) / step).astype(np.int64) - first
    if stops[0] < _MIN_LEAD_POINTS:
        return None
    fields, predicted = fields[:, first:], predicted[:, first : fields.shape[1]]
    residual = LeadNoise.of(fields - predicted, step, stops)
    recorded = LeadNoise.of(fields, step, stops)
    prediction = LeadNoise.of(predicted, step, stops)
    # Knot by knot, so that the few slowest values do not decide.
    expected = recorded.density + prediction.density + 1e-300
    weight = residual.count * (1 - np.minimum(2 * floors[1] / expected, 1))
    if not (weight * residual.density / expected).sum() < _MAX_UNSHARED_POWER * weight.sum():
        return None
    transmittance = np.minimum(squared_magnitude(wiener_filter[0]), 1)
    passed = np.interp(KNOTS, grid_frequencies(size, step), transmittance)
    return residual.over(floors[1] + passed * floors[0])
