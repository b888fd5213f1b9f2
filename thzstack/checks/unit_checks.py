"""Input that was stated on the wrong scale, for which other checks would blame the sample."""

from collections.abc import Iterator

import numpy as np

from thzstack.experiment.settings import frequencies_of
from thzstack.inversion.assessment import Assessment
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.crystal import leading_ray
from thzstack.sample.layer import Layer, has_unit
from thzstack.sample.materials import Material, Unknown, checked_index
from thzstack.sample.multilayer import slabs_of, unknown_slabs
from thzstack.traces.scans import Scans
from thzstack.units import LIGHT_SPEED, MICROMETRES_IN
from thzstack.warning import WarningText

#: The codes of this module's warnings.
SLIP_CODES = {"thickness-unit", "not-differential", "step-too-wide"}
# The warnings by which a fit says that no passive sample gives these traces.
_IMPOSSIBLE = {"gain", "no-root"}
# These follow from such a slip, and their remedies would mislead.
_EXPLAINED = _IMPOSSIBLE | {"echo-mismatch", "response-cut-off", "ripple"}
# A thickness meant in mm lies below this number, and one meant in um above it.
_MOST_MILLIMETRES = 30.0
# The group indices of solids and liquids, from a porous pellet to strontium titanate.
_USUAL_INDEX = 1.1, 25.0
# A film delays the pulse by under this many of its periods, however high its index.
_FILM_DELAY = 0.25
# The pulse must be this many times stronger than the faces of so high an index would let it be.
_TOO_STRONG = 5.0
# Gases have n - 1 under 4e-4, and foams over 6e-3; between them is a plate 1000 times too thick.
_PLATE_INDEX = 1.4, 7.0
# In um. Read as mm, these are the usual windows and substrates.
_WALL = 0.1, 10.0
# A wall is clear: its k is under this share of its n, as a conducting coating's is not.
_CLEAR_WALL = 0.2
# In um. A thinner layer seldom stands free.
_SELF_SUPPORTING = 25.0
# An index under this is air's, which carries nothing.
_AIR = 1.01
# Liquids and powders stay under this n. Above it, thin layers on both faces are a wafer's coating.
_MOST_LIQUID_INDEX = 3.0
# A plate's echo is looked for within this share of its round trip, since n is known only roughly.
_ECHO_SLACK = 0.15
# Loss may weaken that echo to this share of what the faces give.
_WEAKEST_ECHO = 0.1
# Behind a window, the second face reflects at least this share of what the first does.
_WINDOW_ECHO = 0.5
# In mm. The echo of a thinner window could not be told from the pulse itself.
_LEAST_WINDOW = 0.3
# A change under this share of the reference is an ordinary pump-induced one.
_LARGE_CHANGE = 0.1


def with_scale_slips(
    warnings: list[WarningText], prepared: PreparedScan, found: Assessment
) -> list[WarningText]:
    """The warnings of the first row, led by any slip and less those that it explains."""
    impossible = any(text.code in _IMPOSSIBLE for text in warnings)
    causes = list(_whole_trace(prepared)) if impossible else []
    others: list[WarningText] = []
    if 0 not in found.misread and prepared.problem.clear[0].any():
        causes = causes or [*_too_thin(prepared, impossible), *_too_thick(prepared)]
        others += _thin_walls(prepared, found, impossible and not causes)
    kept = [text for text in warnings if not (causes and text.code in _EXPLAINED)]
    return [*causes, *others, *_wide_step(prepared), *kept]


def _strength(prepared: PreparedScan) -> float:
    """The sample's amplitude over the reference's."""
    pair = prepared.pair
    return float(np.sqrt(pair.sample.power[0].sum() / pair.reference.power[0].sum()))


def _timed_layer(prepared: PreparedScan) -> tuple[Layer, float, float] | None:
    """The unknown layer, its delay in ps beyond air's, and the n - 1 that this gives."""
    layers, path = unknown_slabs(prepared.stack), prepared.stacks.path
    if not layers or not prepared.stacks.through_unknown or prepared.stacks.split_distance:
        return None
    delay = float((prepared.pair.delay - path.arrival(np.ones(1)))[0])
    return max(layers, key=lambda x: x.thickness), delay, delay * LIGHT_SPEED / path.distance


def _too_thin(prepared: PreparedScan, impossible: bool) -> Iterator[WarningText]:
    if not (timed := _timed_layer(prepared)):
        return
    (layer, delay, excess), pair = timed, prepared.pair
    indices = {unit: 1 + excess / MICROMETRES_IN[unit] for unit in ("mm", "cm", "m")}
    offers = [
        f"'{layer.thickness:g} {unit}' would give n near {index:.2g}"
        for unit, index in indices.items()
        if _USUAL_INDEX[0] < index < _USUAL_INDEX[1]
    ]
    if not offers or layer.thickness > _MOST_MILLIMETRES:
        return
    faces = (1 + max(prepared.stacks.group_indices[0])) ** 2 / excess
    periods = delay * pair.frequency[pair.reference.power[0].argmax()]
    if impossible or (periods > _FILM_DELAY and _strength(prepared) > _TOO_STRONG * faces):
        yield WarningText(
            f"Layer {layer.name!r} is {layer.thickness:g} um thick, too thin to delay the pulse by "
            f"{delay:.2g} ps and leave it so strong. A plain number is um: write the unit. "
            f"{', and '.join(offers)}.",
            "thickness-unit",
            {
                "layer": layer.name,
                "alternatives": [
                    (layer.thickness, unit)
                    for unit, index in indices.items()
                    if _USUAL_INDEX[0] < index < _USUAL_INDEX[1]
                ],
            },
        )


def _too_thick(prepared: PreparedScan) -> Iterator[WarningText]:
    if not (timed := _timed_layer(prepared)):
        return
    layer, _, excess = timed
    scale = MICROMETRES_IN["mm"]
    number, index = layer.thickness / scale, 1 + excess * scale
    if number < _MOST_MILLIMETRES or not _PLATE_INDEX[0] < index < _PLATE_INDEX[1]:
        return
    # A gas in a long cell has no faces; a plate loses at least half of what they reflect.
    if _strength(prepared) < 1 - _reflectance(index) / 2:
        yield WarningText(
            f"Layer {layer.name!r} is {number:g} mm thick, which gives n = {1 + excess:.4f}, yet "
            f"it weakens the pulse as a solid does. Check the unit: '{number:g} um' would give n "
            f"near {index:.2g}.",
            "thickness-unit",
            {"layer": layer.name, "alternatives": [(number, "um")]},
        )


def _reflectance(index: float) -> float:
    return ((index - 1) / (index + 1)) ** 2


def _thin_walls(
    prepared: PreparedScan, found: Assessment, impossible: bool
) -> Iterator[WarningText]:
    """Known layers of a few um, where the sample needs something to hold it."""
    stack, middle = prepared.stack, np.array([np.mean(prepared.stacks.band)])

    def index_of(material: Material | Unknown) -> complex:
        ray = leading_ray(material)
        return checked_index(ray, middle)[0] if isinstance(ray, Material) else 1.0

    slabs = slabs_of(stack)
    walls = [
        x
        for x in slabs
        if _WALL[0] <= x.thickness <= _WALL[1]
        and not (has_unit(x) or x.is_unknown)
        and (index := index_of(x.index)).real > _AIR
        and index.imag < _CLEAR_WALL * index.real
    ]
    carriers = [
        stack.front,
        stack.back,
        *(x.index for x in slabs if x.thickness > _SELF_SUPPORTING),
    ]
    if not walls or any(abs(index_of(x)) > _AIR for x in carriers):
        return
    n = found.root.real[0, found.trusted[0]]
    enclosed = len(walls) > 1 and stack.layers[0] in walls and stack.layers[-1] in walls
    is_cell = enclosed and n.size > 0 and np.median(n) < _MOST_LIQUID_INDEX
    is_loose = isinstance(stack.back, Material) and all(
        x.thickness <= _SELF_SUPPORTING for x in slabs
    )
    wall = max(walls, key=lambda x: x.thickness)
    wall_index = index_of(wall.index).real
    echoes = [
        _echo_share(side.scans, wall.thickness, wall_index)
        for side in (prepared.pair.reference, prepared.pair.sample)
    ]
    may_be_plate = any(x is None or x > _WEAKEST_ECHO * _reflectance(wall_index) for x in echoes)
    is_window = not isinstance(stack.back, Material) and (echoes[0] or 0) > _WINDOW_ECHO
    is_window &= wall.thickness >= _LEAST_WINDOW
    if is_cell or is_window or ((is_loose or impossible) and may_be_plate):
        yield WarningText(
            f"Layer {wall.name!r} is {wall.thickness:g} um thick, since a plain number is um, and "
            f"no thicker layer holds the sample. For a wall or a substrate, write "
            f"'{wall.thickness:g} mm'. If it is that thin, write '{wall.thickness:g} um'.",
            "thickness-unit",
            {"layer": wall.name, "alternatives": [(wall.thickness, "mm"), (wall.thickness, "um")]},
        )


def _echo_share(scans: Scans, millimetres: float, index: float) -> float | None:
    """The swing one such plate's round trip from the pulse, over its peak; None beyond the scan."""
    trip = 2 * index * millimetres * MICROMETRES_IN["mm"] / LIGHT_SPEED
    lag = np.abs(scans.time - scans.time[scans.peak_points[0]])
    near = np.abs(lag - trip) < _ECHO_SLACK * trip
    share = np.ptp(scans.fields[0, near]) / abs(scans.peak[0]) if near.any() else 0.0
    return float(share) if lag[-1] > (1 + _ECHO_SLACK) * trip or share > _WINDOW_ECHO else None


def _whole_trace(prepared: PreparedScan) -> Iterator[WarningText]:
    pair = prepared.pair
    reference, sample = pair.reference.scans, pair.sample.scans
    change = sample.fields[0] - np.interp(sample.time, reference.time, reference.fields[0])
    share = np.ptp(change) / np.ptp(reference.fields[0])
    if pair.differential[0] and not pair.shares_noise[0] and share > _LARGE_CHANGE:
        yield WarningText(
            f"The sample was read as a change to the reference, but it is {share:.0%} of the "
            "reference, and no passive sample gives their sum. If the file holds the whole trace, "
            "leave out differential, or use Measurement in place of from_change.",
            "not-differential",
        )


def _wide_step(prepared: PreparedScan) -> Iterator[WarningText]:
    (low, high), step = prepared.stacks.band, prepared.settings.step
    # A band of one frequency, or a step that the scan chose, is no slip.
    is_single = frequencies_of(prepared.settings).size == 1
    if is_single and low < high and step != prepared.pair.resolution:
        yield WarningText(
            f"The step of {step:g} THz is wider than the band, {low:.3g} to {high:.3g} THz, so "
            f"only one frequency was fitted. Give a smaller step, or for GHz write '{step:g} GHz'.",
            "step-too-wide",
        )
