"""Every parameter that can be named in ``free``, with its physical range and where to search."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs

from thzstack.experiment.changes import Place, Target
from thzstack.experiment.experiment import THINNEST, Experiment
from thzstack.geometry.reflection import Reflection, stated_offset
from thzstack.sample.crystal import Uniaxial, rays_of
from thzstack.sample.graded import Graded
from thzstack.sample.materials import Constant
from thzstack.sample.models import Model, parameters_of
from thzstack.solvers.parameters import Parameter, Source

#: By the prefix of their parameters' names, the places that hold each material.
Owners = Mapping[str, Sequence[Place]]

# The search covers these multiples of a stated thickness, which holds one that is 30 % out. It
# reaches at least so many um, since a thin layer or a gap is often stated by a mere guess. The
# answer may lie beyond it, up to so many times its upper end.
SEARCHED, _LEAST_REACH, _BEYOND_SEARCH = (0.6, 1.5), 25.0, 3.0
_INDEX_REACH = 0.25  # the share by which a stated n may be out
_DEPTH_REACH = 1e3  # the factor by which a stated depth may be out
_LEAST_N = 1e-3
#: A thickness is determined within this share or so many um: a gap of 0.2 ± 0.3 um is well known.
THICKNESS_TOLERANCE = 0.1, 1.5
# By a model parameter's unit: a small change of it, and a value beyond any in this field.
_SIZES = {"S/m": (1.0, 1e10), "THz": (0.01, 1e2), "ps": (0.01, 1e3), "": (0.01, 1e5)}
_MOST_ANGLE, _MOST_CONVERGENCE = 89.0, 30.0
_ANGLE_REACH = 10.0  # degrees by which a stated angle may be out
_USUAL_CONVERGENCE = 8.0  # degrees; a start at zero would have no slope


def owners_of(experiments: Sequence[Experiment]) -> dict[str, list[Place]]:
    """Media of one name are one material, as far as they are stated alike."""
    owners: dict[str, list[Place]] = {}
    media = [medium for experiment in experiments for medium in experiment.media()]
    graded = {name for name, _, index in media if isinstance(index, Graded)}
    # The sample's come first, so that a name means the reference's only if no sample has it.
    for name, place, index in sorted(media, key=lambda medium: medium[1].in_reference):
        prefixes: tuple[str, ...]
        prefixes = ("ordinary_", "extraordinary_") if isinstance(index, Uniaxial) else ("",)
        if isinstance(index, Graded):
            prefixes = "", "bulk."
        elif name in graded and place.in_reference:
            prefixes = ("bulk.",) * len(prefixes)
        for ray, (prefix, material) in enumerate(zip(prefixes, rays_of(index), strict=True)):
            places = owners.setdefault(f"{name}.{prefix}", [])
            if not places or material == experiments[places[0].observation].material(places[0]):
                places.append(place._replace(ray=ray))
    return owners


def catalogue(experiments: Sequence[Experiment], owners: Owners) -> dict[str, Parameter]:
    """A value that a model leaves out is NaN."""
    found = [*_thicknesses(experiments), *_axes(experiments), *_depths(experiments)]
    for prefix, places in owners.items():
        found += _of_material(
            prefix, experiments[places[0].observation].material(places[0]), places
        )
    each = [(experiment, item) for experiment in experiments for item in _of_set_up(experiment)]
    by_name: dict[str, Parameter] = {}
    for _, item in each:  # without an observation's name, it is one value for all
        first = by_name.get(item.name, item)
        by_name[item.name] = attrs.evolve(first, moves={**first.moves, **item.moves})
    for experiment, item in each:
        if name := experiment.observation.name:
            found.append(attrs.evolve(item, name=f"{name}.{item.name}"))
    return {item.name: item for item in found} | by_name


def _thicknesses(experiments: Sequence[Experiment]) -> Iterator[Parameter]:
    """Layers of one name change by the same amount, so a stated difference between them stays."""
    layers = sorted(
        (x for experiment in experiments for x in experiment.layers()),
        key=lambda x: x[0].in_reference,
    )
    for name in dict.fromkeys(layer.name for _, layer in layers):
        own = {place: layer for place, layer in layers if layer.name == name}
        stated = next(iter(own.values())).thickness
        least = stated - min(layer.thickness for layer in own.values()) + THINNEST
        low = max(min(SEARCHED[0] * stated, stated - _LEAST_REACH), least)
        high = max(SEARCHED[1] * stated, stated + _LEAST_REACH)
        yield Parameter(
            f"{name}.thickness",
            {Target("thickness", place): 1.0 for place in own},
            stated,
            unit="um",
            low=least,
            high=_BEYOND_SEARCH * high,
            std=max(layer.thickness_std for layer in own.values()) or math.inf,
            source=Source("thickness"),
            scale=min(stated, 1.0),
            span=high - low,
            searched=(low, high),
            tolerance=THICKNESS_TOLERANCE,
        )


def _axes(experiments: Sequence[Experiment]) -> Iterator[Parameter]:
    """Crystals of one name turn together. A scan cannot tell an azimuth from its mirror image."""
    crystals: list[Any] = [x for experiment in experiments for x in experiment.media()]
    crystals = [x for x in crystals if isinstance(x[2], Uniaxial) and x[2].axis != "normal"]
    for name in dict.fromkeys(x[0] for x in crystals):
        own = {place: crystal.axis for other, place, crystal in crystals if other == name}
        stated, moves = next(iter(own.values())), {Target("axis", x): 1.0 for x in own}
        low = 90.0 * max(math.ceil(stated / 90) - 1, 0 if stated == 0 else -math.inf)
        if len({x % 90 for x in own.values()}) > 1:  # two azimuths do tell the sign
            low = stated - 45
        yield Parameter(
            f"{name}.axis",
            moves,
            stated,
            unit="degrees",
            low=low,
            high=low + 90,
            source=Source("azimuth"),
            scale=10.0,
            span=90.0,
            searched=(low, low + 90),
            tolerance=(0.0, _ANGLE_REACH),
        )


def _depths(experiments: Sequence[Experiment]) -> Iterator[Parameter]:
    """Graded media of one name change their depths in proportion."""
    media = [x for experiment in experiments for x in experiment.media()]
    graded = [(name, place, x.depth) for name, place, x in media if isinstance(x, Graded)]
    for name in dict.fromkeys(x[0] for x in graded):
        own = {place: depth for other, place, depth in graded if other == name}
        stated = next(iter(own.values()))
        yield Parameter(
            f"{name}.depth",
            {Target("depth", place): depth / stated for place, depth in own.items()},
            stated,
            unit="um",
            low=stated / _DEPTH_REACH,
            high=stated * _DEPTH_REACH,
            source=Source("thickness"),
            scale=stated,
            span=10 * stated,
            tolerance=(1 / 3, 0.0),
        )


def _of_material(prefix: str, material: object, places: Sequence[Place]) -> Iterator[Parameter]:
    def parameter(key: str, value: float, **fields: Any) -> Parameter:
        moves = {Target("material", place, key): 1.0 for place in places}
        return Parameter(prefix + key, moves, value, source=Source("prior"), **fields)

    if isinstance(material, Constant):
        n, k = material.value.real, material.value.imag
        near = n * (1 - _INDEX_REACH), n * (1 + _INDEX_REACH)
        yield parameter("n", n, low=_LEAST_N, span=10 * n, searched=near, tolerance=(0.1, 0.0))
        yield parameter("k", k, low=0.0, span=10 * (n + k), tolerance=(1 / 3, 0.1))
    elif isinstance(material, Model):
        for key, x in parameters_of(material).items():
            scale, span = _SIZES[x.unit]
            # A pure number within a range may well be near zero; a size may not.
            limited = {"tolerance": (0.0, (x.high - x.low) / 3)} if x.high < math.inf else {}
            value = math.nan if x.value is None else x.value
            yield parameter(
                key, value, unit=x.unit, low=x.low, high=x.high, scale=scale, span=span, **limited
            )


def _of_set_up(experiment: Experiment) -> Iterator[Parameter]:
    geometry: Any = experiment.observation.geometry
    instrument = experiment.observation.instrument

    def parameter(kind: str, stated: float, std: float | None, **fields: Any) -> Parameter:
        source = Source({"convergence": "beam", "offset": "delay"}.get(kind, kind))
        moves = {experiment.target(kind): 1.0}
        return Parameter(kind, moves, stated, std=std or math.inf, source=source, **fields)

    yield parameter("delay", 0.0, instrument.delay_std, unit="ps", span=10.0, tolerance=(0.1, 0.1))
    yield parameter("gain", 1.0, instrument.gain_std, low=1e-6, span=10.0, tolerance=(0.1, 0.0))
    yield parameter(
        "convergence",
        instrument.convergence or 0.0,
        instrument.convergence_std,
        value=instrument.convergence or _USUAL_CONVERGENCE,
        unit="degrees",
        low=0.0,
        high=_MOST_CONVERGENCE,
        scale=10.0,
        span=_MOST_CONVERGENCE,
        tolerance=(1 / 3, 3.0),
    )
    if attrs.has(type(geometry)) and "angle" in attrs.fields_dict(type(geometry)):
        near = (
            max(geometry.angle - _ANGLE_REACH, 0),
            min(geometry.angle + _ANGLE_REACH, _MOST_ANGLE),
        )
        yield parameter(
            "angle",
            geometry.angle,
            None,
            unit="degrees",
            low=0.0,
            high=_MOST_ANGLE,
            scale=10.0,
            span=90.0,
            searched=near,
            tolerance=(0.0, _ANGLE_REACH),
        )
    if isinstance(geometry, Reflection):
        stated, std = stated_offset(geometry), geometry.offset_std
        yield parameter(
            "offset", stated, std, unit="um", scale=10.0, span=1e3, tolerance=(0.1, 15.0)
        )
