"""Checks of input that was stated on the wrong scale, for which others would blame the sample.

They concern the input, so they look at the first row of traces alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.checks.check import Finding, check
from thzstack.checks.subjects import Assessment
from thzstack.checks.traces import amplitude_ratio
from thzstack.experiment.settings import frequencies_of
from thzstack.instrument.bypass import MORE_THAN_AIR
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.crystal import leading_ray
from thzstack.sample.layer import Layer, has_unit
from thzstack.sample.materials import Material, Unknown, checked_index
from thzstack.sample.multilayer import slabs_of, unknown_slabs
from thzstack.traces.band import pulse_length, strongest_frequency
from thzstack.traces.scans import Scans
from thzstack.traces.sweep import Sweep
from thzstack.units import LIGHT_SPEED, MICROMETRES_IN
from thzstack.warning import Details

#: The codes of this module's warnings.
SLIP_CODES = frozenset({"thickness-unit", "not-differential", "step-too-wide"})
#: The codes by which a fit says that no passive sample gives these traces.
IMPOSSIBLE_CODES = frozenset({"gain", "no-root"})
# These follow from a slip of scale, and their remedies would mislead.
_CONSEQUENCES = IMPOSSIBLE_CODES | {"echo-mismatch", "response-cut-off", "ripple"}

# A thickness meant in mm lies below this number, and one meant in um above it.
_MAX_MILLIMETRES = 30.0
# The group indices of solids and liquids, from a porous pellet to strontium titanate.
_USUAL_INDICES = 1.1, 25.0
# A film delays the pulse by under this many of its periods, however high its index.
_MAX_FILM_DELAY = 0.25
# The pulse must be this many times stronger than the faces of so high an index would let it be.
_TOO_STRONG = 5.0
# Gases have n − 1 under 4e-4, and foams over 6e-3; between them is a plate 1000 times too thick.
_PLATE_INDICES = 1.4, 7.0
# In um. Read as mm, these are the usual windows and substrates.
_WALL_THICKNESSES = 0.1, 10.0
# A wall is transparent: its k is under this fraction of its n, as a conducting coating's is not.
_MAX_WALL_LOSS = 0.2
# In um. A thinner layer seldom stands free.
_SELF_SUPPORTING = 25.0
# Liquids and powders stay under this n. Above it, thin layers on both faces are a wafer's coating.
_MAX_LIQUID_INDEX = 3.0
# A plate's echo is sought within this fraction of its round trip, since n is known only roughly.
_ECHO_SLACK = 0.15
# Loss may weaken that echo to this fraction of what the faces give.
_WEAKEST_ECHO = 0.1
# Behind a window, the second face reflects at least this fraction of what the first does.
_WINDOW_ECHO = 0.5
# A change under this fraction of the reference is an ordinary pump-induced one.
_MAX_PUMPED_CHANGE = 0.1


@attrs.frozen(eq=False)
class InputScale:
    """A solved measurement, and whether other checks found that no passive sample gives it."""

    assessment: Assessment
    is_impossible: bool

    @property
    def prepared(self) -> PreparedScan:
        return self.assessment.prepared

    @property
    def has_sound_traces(self) -> bool:
        """Whether the pulse delay of the first measurement is reliable.

        Its signal must exceed the noise, and there must be no sign that its traces were misread, as
        with swapped files or a reversed time axis.
        """
        return bool(self.assessment.above_noise[0].any()) and not self.assessment.misreading()


class _TimedLayer(NamedTuple):
    """The thickest unknown layer, its delay in ps beyond air's, and the n − 1 that this gives."""

    layer: Layer
    delay: float
    excess_index: float


@check(
    "not-differential",
    InputScale,
    level=_MAX_PUMPED_CHANGE,
    explains=_CONSEQUENCES,
    text="The sample's trace was read as a pump-induced change, and added to the reference. But "
    "it is {fraction:.0%} of the reference, and no passive sample gives their sum, so the result "
    "is wrong. If the file holds the whole trace, leave out differential, or use Measurement in "
    "place of from_change.",
)
def trace_taken_for_change(scale: InputScale, level: float) -> Iterator[Finding]:
    """Yield a finding if a whole sample trace was wrongly declared as differential.

    A differential trace holds only the change from the reference. The mistake is reported if no
    passive sample gives the sum of the two traces, and the supposed change exceeds the fraction
    ``level`` of the reference, peak to peak. ``scale`` holds the solved measurement.
    """
    pair = scale.prepared.pair
    if isinstance(pair, Sweep):
        return
    if not (scale.is_impossible and pair.differential[0] and not pair.shares_noise[0]):
        return
    reference, sample = pair.reference.scans, pair.sample.scans
    change = sample.fields[0] - np.interp(sample.time, reference.time, reference.fields[0])
    fraction = np.ptp(change) / np.ptp(reference.fields[0])
    if fraction > level:
        yield Finding(0, {"fraction": fraction})


def _timed_layer(scale: InputScale) -> _TimedLayer | None:
    """Return the thickest unknown layer, the pulse's delay, and the n − 1 it implies.

    ``scale`` holds the solved measurement, and the delay is in ps. Return None if the delay does
    not measure the unknown index, as when the pulse does not cross that layer or the traces were
    misread.
    """
    prepared = scale.prepared
    layers, stacks = unknown_slabs(prepared.stack), prepared.stacks
    if not (layers and stacks.through_unknown and scale.has_sound_traces):
        return None
    if stacks.split_distance or trace_taken_for_change.findings(scale):
        return None
    delay = float((prepared.pair.delay - stacks.path.arrival(np.ones(1)))[0])
    thickest = max(layers, key=lambda layer: layer.thickness)
    return _TimedLayer(thickest, delay, delay * LIGHT_SPEED / stacks.path.distance)


def _too_thin_text(details: Details) -> str:
    """Return the text of the warning that a layer is too thin for the measured delay.

    The user probably left out the unit, since a plain number is in um. So the text suggests larger
    units, with the n that each would give. ``details`` holds the warning's numbers.
    """
    offers = [
        f"'{number:g} {unit}' would give n near {index:.2g}"
        for (number, unit), index in zip(details["alternatives"], details["indices"], strict=True)
    ]
    return (
        f"Layer {details['layer']!r} is {details['thickness']:g} um thick, too thin to delay the "
        f"pulse by {details['delay']:.2g} ps and leave it so strong. A plain number is um, and in "
        f"the wrong unit the result means nothing. Write the unit: {', and '.join(offers)}."
    )


@check("thickness-unit", InputScale, level=_TOO_STRONG, explains=_CONSEQUENCES, text=_too_thin_text)
def unknown_too_thin(scale: InputScale, level: float) -> Iterator[Finding]:
    """Yield a finding if an unknown layer's thickness seems meant in mm, cm or m.

    Read in um, the layer is so thin that the measured delay requires a huge index, while a larger
    unit gives a usual one. That is reported if no passive sample fits the data, or if the pulse is
    over ``level`` times stronger than the Fresnel losses at that huge index allow. ``scale`` holds
    the solved measurement.
    """
    timed = _timed_layer(scale)
    if timed is None or timed.layer.thickness > _MAX_MILLIMETRES:
        return
    indices = {unit: 1 + timed.excess_index / MICROMETRES_IN[unit] for unit in ("mm", "cm", "m")}
    indices = {unit: n for unit, n in indices.items() if _USUAL_INDICES[0] < n < _USUAL_INDICES[1]}
    if not indices:
        return
    pair = scale.prepared.pair
    through_faces = (1 + max(scale.prepared.stacks.group_indices[0])) ** 2 / timed.excess_index
    periods = timed.delay * strongest_frequency(pair)
    is_too_strong = periods > _MAX_FILM_DELAY and amplitude_ratio(pair)[0] > level * through_faces
    if scale.is_impossible or is_too_strong:
        details = {
            "layer": timed.layer.name,
            "thickness": timed.layer.thickness,
            "delay": timed.delay,
            "alternatives": [(timed.layer.thickness, unit) for unit in indices],
            "indices": list(indices.values()),
        }
        yield Finding(0, details)


def _too_thick_text(details: Details) -> str:
    """Return the text of the warning that a thickness in mm was probably meant in um.

    ``details`` holds the layer's name, its thickness, and the index n that each unit would give.
    """
    ((number, _),), (index,) = details["alternatives"], details["indices"]
    return (
        f"Layer {details['layer']!r} is {number:g} mm thick, which gives n = {details['n']:.4f}, "
        f"yet it weakens the pulse as a solid does. Check the unit: '{number:g} um' would give n "
        f"near {index:.2g}."
    )


@check("thickness-unit", InputScale, explains=_CONSEQUENCES, text=_too_thick_text)
def unknown_too_thick(scale: InputScale) -> Iterator[Finding]:
    """Find a layer of unknown index whose thickness in mm was probably meant in um.

    With the thickness as given, the measured delay implies an index near 1, as of a gas. Yet the
    pulse is weakened as by reflection at a solid plate, and in um the index would be a solid's.
    """
    timed = _timed_layer(scale)
    if timed is None:
        return
    millimetres = timed.layer.thickness / MICROMETRES_IN["mm"]
    plate_index = 1 + timed.excess_index * MICROMETRES_IN["mm"]
    if millimetres < _MAX_MILLIMETRES or not _PLATE_INDICES[0] < plate_index < _PLATE_INDICES[1]:
        return
    # A gas in a long cell has no faces; a plate loses at least half of what they reflect.
    if amplitude_ratio(scale.prepared.pair)[0] < 1 - _reflectance(plate_index) / 2:
        details = {
            "layer": timed.layer.name,
            "thickness": timed.layer.thickness,
            "n": 1 + timed.excess_index,
            "alternatives": [(millimetres, "um")],
            "indices": [plate_index],
        }
        yield Finding(0, details)


def _reflectance(index: float) -> float:
    """Return the Fresnel power reflectance of one face against air."""
    return ((index - 1) / (index + 1)) ** 2


@check(
    "thickness-unit",
    InputScale,
    text="Layer {layer!r} is {thickness:g} um thick, since a plain number is um. That seems too "
    "thin to hold the sample, and no thicker layer does. If it is a wall or a substrate, the "
    "result is wrong: write '{thickness:g} mm'. If it is really so thin, write '{thickness:g} "
    "um'.",
)
def wall_too_thin(scale: InputScale) -> Iterator[Finding]:
    """Find a window or substrate whose thickness was probably meant in mm, not um.

    A number without a unit is read as um. That leaves a layer of known index only a few um thick,
    too thin to support the sample.
    """
    prepared, assessment = scale.prepared, scale.assessment
    walls = _unsupported_walls(prepared)
    if not (walls and scale.has_sound_traces):
        return
    stack, pair = prepared.stack, prepared.pair
    wall = max(walls, key=lambda layer: layer.thickness)
    wall_index = _middle_index(prepared, wall.index).real
    round_trip = 2 * wall_index * wall.thickness * MICROMETRES_IN["mm"] / LIGHT_SPEED
    sides = () if isinstance(pair, Sweep) else (pair.reference, pair.sample)
    echoes = [_plate_echo_size(side.scans, round_trip) for side in sides] or [None]
    weakest = _WEAKEST_ECHO * _reflectance(wall_index)
    may_be_plate = any(size is None or size > weakest for size in echoes)

    n = assessment.root.real[0, assessment.trusted[0]]
    is_enclosed = len(walls) > 1 and stack.layers[0] in walls and stack.layers[-1] in walls
    is_cell = is_enclosed and n.size > 0 and np.median(n) < _MAX_LIQUID_INDEX
    back_is_known = isinstance(stack.back, Material)
    # A sooner echo could not be told from the pulse itself.
    is_window = not back_is_known and (1 - _ECHO_SLACK) * round_trip > pulse_length(pair)
    is_window &= (echoes[0] or 0) > _WINDOW_ECHO
    all_thin = all(layer.thickness <= _SELF_SUPPORTING for layer in slabs_of(stack))
    other_slips = (trace_taken_for_change, unknown_too_thin, unknown_too_thick)
    is_unexplained = scale.is_impossible and not any(slip.findings(scale) for slip in other_slips)
    if is_cell or is_window or (may_be_plate and ((back_is_known and all_thin) or is_unexplained)):
        alternatives = [(wall.thickness, "mm"), (wall.thickness, "um")]
        details = {"layer": wall.name, "thickness": wall.thickness, "alternatives": alternatives}
        yield Finding(0, details)


def _unsupported_walls(prepared: PreparedScan) -> list[Layer]:
    """Return the likely windows or substrates whose thickness was meant in mm.

    They are transparent layers of a known material, a few um thick, and given with no unit. The
    list is empty if a thick layer or a half-space of a known material could support the sample
    instead.
    """
    stack = prepared.stack

    def may_be_wall(layer: Layer) -> bool:
        """True if a layer may be a window or substrate whose thickness was meant in mm.

        It must be of a known, transparent material, with a thickness from 0.1 to 10 given with no
        unit.
        """
        thinnest, thickest = _WALL_THICKNESSES
        if has_unit(layer) or layer.is_unknown or not thinnest <= layer.thickness <= thickest:
            return False
        index = _middle_index(prepared, layer.index)
        return index.real > MORE_THAN_AIR and index.imag < _MAX_WALL_LOSS * index.real

    walls = [layer for layer in slabs_of(stack) if may_be_wall(layer)]
    thick = [layer.index for layer in slabs_of(stack) if layer.thickness > _SELF_SUPPORTING]
    supports = (_middle_index(prepared, medium) for medium in (stack.front, stack.back, *thick))
    return walls if walls and all(abs(index) <= MORE_THAN_AIR for index in supports) else []


def _middle_index(prepared: PreparedScan, medium: Material | Unknown) -> complex:
    """Return a medium's index in the middle of the band; 1 for an unknown."""
    ray = leading_ray(medium)
    if not isinstance(ray, Material):
        return 1.0
    return complex(checked_index(ray, np.array([np.mean(prepared.stacks.band)]))[0])


def _plate_echo_size(scans: Scans, round_trip: float) -> float | None:
    """Return the signal at the delay of a plate's echo, as a fraction of the main peak.

    That delay is ``round_trip`` ps, and the signal is the first trace's peak-to-peak swing
    there. None means that the echo would come after the end of the scan.
    """
    from_peak = np.abs(scans.time - scans.time[scans.peak_points[0]])
    near = np.abs(from_peak - round_trip) < _ECHO_SLACK * round_trip
    size = np.ptp(scans.fields[0, near]) / abs(scans.peak[0]) if near.any() else 0.0
    is_recorded = from_peak[-1] > (1 + _ECHO_SLACK) * round_trip
    return float(size) if is_recorded or size > _WINDOW_ECHO else None


@check(
    "step-too-wide",
    InputScale,
    text="The step of {step:g} THz is wider than the band, {low:.3g} to {high:.3g} THz, so only "
    "one frequency was fitted. Give a smaller step, or for GHz write '{step:g} GHz'.",
)
def step_wider_than_band(scale: InputScale) -> Iterator[Finding]:
    """Find a frequency step from the user that is so wide that only one frequency is left."""
    prepared = scale.prepared
    (low, high), step = prepared.stacks.band, prepared.settings.step
    is_single = step and frequencies_of(prepared.settings).size == 1
    if is_single and low < high and step != prepared.pair.resolution:
        yield Finding(0, {"step": step, "low": low, "high": high})
