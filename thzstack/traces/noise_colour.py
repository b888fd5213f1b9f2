"""The colour of the additive noise: its power density over the white floor, before the pulse.

A lock-in's filter or a wandering baseline puts far more noise into the pulse's band than above it.
The stretch before the pulse is short, so the traces are pooled, and the colour c may only fall with
frequency. It counts if it beats white noise in log-likelihood, Σ N [P (1 − 1/c) − ln c], where P is
a band's measured power over the floor and N its number of independent values.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers, squared_magnitude
from thzstack.traces.fourier import fast_size, grid_field, grid_frequencies, grid_spectrum
from thzstack.traces.scans import Scans, ramp

#: The edges in THz of the half-octaves in which the colour is found.
EDGES = np.r_[0.0, 2.0 ** np.arange(-6, 8.1, 0.5)]
KNOTS = np.r_[EDGES[1] / 2**0.25, np.sqrt(EDGES[1:-1] * EDGES[2:])]

_LEAST_POINTS = 12  # before the pulse; fewer give no usable spectrum
_FADE = 0.2  # the share of that stretch that is tapered, at either end
# The later half holds the pulse's leading edge if it has this many times the earlier one's power.
_RISING, _MOST_HALVINGS = 5.0, 2
_LEAST_PERIODS = 0.7  # in the stretch; slower noise looks like its baseline
# The gain in log-likelihood over white noise. Chance gives it to a few white scans in a thousand.
_COLOURED = 7.0
# The traces share their pre-pulses if subtracting the prediction leaves under this share of power.
_ALIKE = 0.4
_WHITE_KNOTS = 4  # the highest two octaves, where the colour has died away
_WIENER_FLOOR = 1e-6  # of the peak power: keeps the filter finite where the reference has none
_PULSE_BEFORE, _PULSE_AFTER = 2.0, 3.0  # ps around the peak, which give the filter between them


@attrs.frozen(eq=False)
class LeadNoise:
    """The power density before the pulse, and its independent values, as (rows, knots)."""

    density: Floats
    count: Floats

    @classmethod
    def of(cls, fields: Floats, step: float, stops: Integers) -> "LeadNoise":
        """From the start of each row to its ``stops``."""
        size = fast_size(max(fields.shape[1] // 2, _LEAST_POINTS))
        lengths = np.minimum(stops, size)[:, None]
        part = fields[:, : max(int(lengths.max()), 2)]
        for _ in range(_MOST_HALVINGS):
            early, late = (
                _variance(part, lengths * x // 2, lengths * (x + 1) // 2) for x in (0, 1)
            )
            lengths = np.where(late > _RISING * early, lengths // 2, lengths)
        place = (np.arange(part.shape[1]) + 0.5) / np.maximum(lengths, 1)
        window = ramp(place / _FADE) * ramp((1 - place) / _FADE)
        weight, energy = (np.maximum((window**p).sum(axis=1, keepdims=True), 1e-9) for p in (1, 2))
        part = (part - (part * window).sum(axis=1, keepdims=True) / weight) * window
        power = squared_magnitude(grid_spectrum(part, size)) * (step / energy)
        knots = np.digitize(grid_frequencies(size, step), EDGES)
        member = knots[:, None] == np.arange(1, EDGES.size)
        member[0] = False
        bins = member.sum(axis=0)
        resolved = (KNOTS * lengths * step > _LEAST_PERIODS) & (lengths >= _LEAST_POINTS)
        return cls(power @ member / np.maximum(bins, 1), bins * weight / size * resolved)

    def white(self) -> tuple[Floats, Floats]:
        """The density in the highest two octaves, and the factor by which chance may change it."""
        present = self.count > 0
        top = self.count * (np.cumsum(present[:, ::-1], axis=1)[:, ::-1] <= _WHITE_KNOTS)
        count = np.maximum(top.sum(axis=1, keepdims=True), 1e-100)
        density = (top * self.density).sum(axis=1, keepdims=True) / count
        # Three standard deviations of a mean of so many exponential values, with a margin.
        return density, 1.3 + 3 / np.sqrt(count) + 3 / count

    def over(self, floor: Floats) -> "LeadNoise":
        return LeadNoise(self.density / floor, self.count)


def _variance(part: Floats, starts: Integers, stops: Integers) -> Floats:
    points = np.arange(part.shape[1])
    inside, count = (starts <= points) & (points < stops), np.maximum(stops - starts, 1)
    level = part - (part * inside).sum(axis=1, keepdims=True) / count
    return np.asarray((level**2 * inside).sum(axis=1, keepdims=True) / count)


def colour_of(leads: Sequence[LeadNoise]) -> Floats:
    """The noise over its white floor at each knot. Each lead is given over its own floor."""
    count = sum((lead.count for lead in leads), np.zeros(1))
    total = sum((lead.density * lead.count for lead in leads), np.zeros(1))

    def evidence_for(colour: Floats) -> Floats:
        return np.asarray((total * (1 - 1 / colour) - count * np.log(colour)).sum(1, keepdims=True))

    # No falling colour fits better than a free one, and that rules out most white noise.
    colour = np.maximum(total / np.maximum(count, 1e-300), 1)
    if not (rows := evidence_for(colour)[:, 0] > _COLOURED).any():
        return np.ones(colour.shape)
    colour[rows] = np.maximum(_falling(total[rows], count[rows]), 1)
    evidence = evidence_for(colour)
    # Below what the stretch resolves, a baseline wanders more the slower it is.
    colour *= np.maximum(KNOTS[(count > 0).argmax(axis=1)][:, None] / KNOTS, 1)
    return np.where(evidence > _COLOURED, colour, 1.0)


def _falling(total: Floats, count: Floats) -> Floats:
    """The likeliest means that never rise from knot to knot: an isotonic regression."""
    fitted = np.full(total.shape, np.inf)
    used = np.flatnonzero((count > 0).any(axis=0))
    for first in used:
        # The min-max formula: the minimum over starts of the maximum over ends of the mean.
        weight = np.cumsum(count[:, first:], axis=1)
        means = np.cumsum(total[:, first:], axis=1) / np.maximum(weight, 1e-300)
        most = np.maximum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
        usable = count[:, first, None] > 0
        fitted[:, first:] = np.minimum(fitted[:, first:], np.where(usable, most, np.inf))
    highest = np.where(np.isfinite(fitted), fitted, 0).max(axis=1, keepdims=True)
    return np.asarray(np.minimum(fitted, highest))


def unshared_lead(
    reference: Scans, sample: Scans, delay: float, floors: tuple[Floats, Floats]
) -> LeadNoise | None:
    """One row's noise before the pulse, over the floors; None unless it has shared pre-pulses.

    Pre-pulses are signal. The filter that turns the reference's pulse into the sample's does the
    same to them, so it predicts the sample's lead, and the residual of that prediction is noise.
    """
    step = sample.step
    size = fast_size(2 * round(max(reference.duration, sample.duration) / step) + 2)
    peak = float(reference.time[reference.peak_points[0]])

    def pulse(scans: Scans, centre: float) -> Complexes:
        rise, fall = scans.time - centre + _PULSE_BEFORE, centre + _PULSE_AFTER - scans.time
        window = ramp(rise) * ramp(fall)
        return grid_spectrum(scans.on_grid(scans.fields * window, step), size)

    before, after = pulse(reference, peak), pulse(sample, peak + delay)
    power = squared_magnitude(before)
    between = after * before.conj() / (power + _WIENER_FLOOR * power.max() + 1e-300)
    whole = grid_spectrum(reference.on_grid(reference.faded_in, step), size)
    predicted = grid_field(between * whole, size)
    # The sample's first ps have no counterpart if the reference began too late.
    skipped = max(reference.time[0] + reference.taper + delay - sample.time[0], 0)
    first, fields = round(skipped / step), sample.on_grid(sample.fields, step)
    # A strong pre-pulse may have been taken for the onset.
    end = np.maximum(sample.onset, peak + delay - _PULSE_BEFORE - sample.taper)
    stops = np.rint((end - sample.time[0]) / step).astype(np.int64) - first
    if stops[0] < _LEAST_POINTS:
        return None
    both = fields[:, first:], predicted[:, first : fields.shape[1]]
    left, own, other = (LeadNoise.of(x, step, stops) for x in (both[0] - both[1], *both))
    # Knot by knot, so that the few slowest values do not decide.
    expected = own.density + other.density + 1e-300
    weight = left.count * (1 - np.minimum(2 * floors[1] / expected, 1))
    if not (weight * left.density / expected).sum() < _ALIKE * weight.sum():
        return None
    transmittance = np.minimum(squared_magnitude(between[0]), 1)
    passed = np.interp(KNOTS, grid_frequencies(size, step), transmittance)
    return left.over(floors[1] + passed * floors[0])
