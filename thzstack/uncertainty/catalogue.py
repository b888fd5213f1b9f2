"""The uncertainties that the user states or that are assumed, each as a parameter with a prior."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import attrs

from thzstack.echoes.window import PULSE_LENGTH
from thzstack.experiment.changes import Address, Position
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import CONVERGENCE, DELAY, GAIN, SPREAD
from thzstack.experiment.observation import Observation
from thzstack.geometry.reflection import OFFSET, Reflection
from thzstack.instrument.drift import Drift, drift_stds
from thzstack.instrument.instrument import (
    ASSUMED_AZIMUTH_STD,
    ASSUMED_SPREAD_STD,
    Instrument,
    spread_std,
)
from thzstack.regression.specification import FitSpecification
from thzstack.sample.crystal import AXIS, rays_of, splits_pulse
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE, THICKNESS, THINNEST, Layer
from thzstack.sample.material_errors import PUBLISHED_K, PUBLISHED_N, named_in
from thzstack.sample.materials import INDEX_ERROR, Material
from thzstack.sample.resizing import LayerKey, slab_keys
from thzstack.solvers.declarations import Component, Quantity
from thzstack.solvers.parameters import Parameter, Parameters, Role, Source

_SEARCHED_STDS = 2.5  # of a stated thickness, either side
# A geometry that corrects the drift asks for it to be found. These are the ps, and the share, that
# then leave it as good as free.
_FREE_DELAY, _FREE_GAIN = 1.0, 0.3
# Focus and wedge leave real echoes 0.84 to 1.1 times their modelled size, and up to 0.5 ps off.
_ECHO_STDS = {ECHO_SIZE: 0.1, ECHO_LAG: 0.2}
_MOST_ECHOES = 4  # of the thickest layers
# A residual is put down to wrong indices as far as they explain it, if they are within about this
# share of the stated ones. Each costs a pass over every row, so only the thickest layers count.
_INDEX_STD, _MOST_INDICES = 0.05, 8


class Use(NamedTuple):
    """A trace's place in an observation."""

    observation: int
    is_sample: bool

    @property
    def sign(self) -> int:
        """With which the trace's logarithm enters ln TF_exp."""
        return 1 if self.is_sample else -1


def shared_traces(observations: Sequence[Observation]) -> list[list[Use]]:
    """The uses of each trace that has more than one."""
    uses: dict[bytes, list[Use]] = {}
    for number, x in enumerate(observations):
        for is_sample, trace in ((False, x.scan.reference), (True, x.scan.sample)):
            uses.setdefault(trace.field.tobytes(), []).append(Use(number, is_sample))
    return [own for own in uses.values() if len({use.observation for use in own}) > 1]


def pieces_of(experiments: Sequence[Experiment]) -> list[tuple[Layer, list[Position]]]:
    """Layers with one key are one piece: in both scans, and across observations if as thick."""
    pieces: dict[tuple[LayerKey, float], tuple[Layer, list[Position]]] = {}
    for experiment in experiments:
        keys = [*slab_keys(experiment.stack), *slab_keys(experiment.reference)]
        first: dict[LayerKey, Layer] = {}
        for key, (place, layer) in zip(keys, experiment.layers(), strict=True):
            layer = first.setdefault(key, layer)
            known, places = pieces.get((key, layer.thickness), (layer, []))
            best = layer if layer.thickness_std and not known.thickness_std else known
            pieces[key, layer.thickness] = best, [*places, place]
    return list(pieces.values())


def thickness_prior(
    layer: Layer, places: Sequence[Position], std: float, source: str = "thickness"
) -> Parameter:
    reach = _SEARCHED_STDS * std
    return Parameter(
        f"layer {layer.name!r}",
        {Address(place, THICKNESS): 1.0 for place in places},
        layer.thickness,
        unit="um",
        low=THINNEST,
        std=std,
        role=Role.NUISANCE,
        source=Source(source),
        scale=min(layer.thickness, 1.0),
        searched=(max(layer.thickness - reach, THINNEST), layer.thickness + reach),
    )


def thickness_priors(
    experiments: Sequence[Experiment], asked: Collection[Address]
) -> Iterator[Parameter]:
    for layer, places in pieces_of(experiments):
        is_asked = Address(places[0], THICKNESS) in asked
        if layer.thickness_std and not is_asked:
            yield thickness_prior(layer, places, layer.thickness_std)
        for number in dict.fromkeys(x.observation for x in places):
            own = [x for x in places if x.observation == number]
            stated = dict(experiments[number].layers())[own[0]]
            # If the sample's thickness is sought, the difference falls on the reference's copy.
            own = [x for x in own if x.in_reference == is_asked]
            if stated.mismatch_std and own:
                yield thickness_prior(stated, own, stated.mismatch_std, "substrate")


def drift_priors(
    experiments: Sequence[Experiment], asked: Collection[Address], corrected: dict[int, Drift]
) -> Iterator[Parameter]:
    """Half of a pair's variance is each trace's, and goes wherever that trace is used.

    ``corrected`` has what the geometry took out, for the scenes whose model holds that.
    """
    shared = shared_traces([experiment.observation for experiment in experiments])
    groups = [[(x.observation, x.sign * math.sqrt(0.5)) for x in uses] for uses in shared]
    for number in range(len(experiments)):
        taken = sum(use.observation == number for uses in shared for use in uses)
        groups.append([(number, math.sqrt(1 - taken / 2))])
    stds = [_drift_stds(x, asked, corrected.get(x.number)) for x in experiments]
    for kind, stated in stds[0]:
        for group in groups:
            moves = {
                experiments[x].address(kind): share * stds[x][kind, stated] for x, share in group
            }
            if std := max(map(abs, moves.values())):
                yield Parameter(
                    f"the {kind.name}",
                    {target: move / std for target, move in moves.items() if move},
                    unit=kind.unit,
                    low=-0.999 if kind == GAIN else -math.inf,
                    std=std,
                    role=Role.NUISANCE,
                    source=Source(kind.source, stated),
                )


def _drift_stds(
    experiment: Experiment, asked: Collection[Address], drift: Drift | None
) -> dict[tuple[Quantity, bool], float]:
    """By kind, and by whether it is stated."""
    geometry = experiment.observation.geometry
    found = drift_stds(experiment.pair, drift or Drift(), experiment.observation.instrument)
    stds = {
        (kind, stated): float(std[not stated][0]) * (experiment.address(kind) not in asked)
        for kind, std in zip((DELAY, GAIN), found, strict=True)
        for stated in (True, False)
    }
    settled = {experiment.address(OFFSET), experiment.address(DELAY)} & set(asked)
    if drift is not None or not geometry.corrects or settled:
        return stds
    if isinstance(geometry, Reflection) and geometry.offset_std:
        offset = geometry.offset_std * experiment.delay_per_um
        return stds | {(DELAY, True): math.hypot(stds[DELAY, True], offset)}
    stds |= {(DELAY, True): _FREE_DELAY, (DELAY, False): 0.0}
    if getattr(geometry, "align", True) and experiment.address(GAIN) not in asked:
        stds |= {(GAIN, True): _FREE_GAIN, (GAIN, False): 0.0}
    return stds


def held_priors(
    experiments: Sequence[Experiment], asked: Collection[Address]
) -> Iterator[Parameter]:
    """Observations with one instrument have one beam, and a named material is one everywhere."""
    beams: dict[Instrument, list[Address]] = {}
    crystals: dict[str, list[Address]] = {}
    for experiment in experiments:
        # Beside an unknown, a sum of plane waves is too slow to vary. Single fits give its effect.
        is_slow = experiment.has_unknown and experiment.stacks.sums_plane_waves
        if experiment.address(CONVERGENCE) not in asked and not is_slow:
            beams.setdefault(experiment.observation.instrument, []).append(
                experiment.address(SPREAD)
            )
    for instrument, targets in beams.items():
        stated = instrument.convergence is not None
        if std := spread_std(instrument) if stated else ASSUMED_SPREAD_STD:
            moves, source = dict.fromkeys(targets, 1.0), Source("beam", stated)
            yield Parameter("the beam", moves, std=std, role=Role.HELD, source=source, scale=10.0)
    for experiment in experiments:
        for name, place, index in experiment.media():
            if splits_pulse(index) and (target := Address(place, AXIS)) not in asked:
                crystals.setdefault(name, []).append(target)
    for name, targets in crystals.items():
        moves, source = dict.fromkeys(targets, 1.0), Source("azimuth", False)
        std = ASSUMED_AZIMUTH_STD
        yield Parameter(
            f"the axis of {name!r}", moves, std=std, role=Role.HELD, source=source, scale=1e3
        )
    named = [named_in(*experiment.stacks.materials) for experiment in experiments]
    for material in dict.fromkeys(x for own in named for x in own):
        for part in (PUBLISHED_N, PUBLISHED_K):
            moves = {
                Address(Position(number), part, material): 1.0
                for number, own in enumerate(named)
                if material in own
            }
            name = f"material: {part.name} of {material.name}"
            source = Source("material", False)
            yield Parameter(name, moves, std=1.0, role=Role.HELD, source=source, scale=1e3)


def with_uncertainties(
    specification: FitSpecification,
    corrected: dict[int, Drift] | None = None,
    *,
    suspects: bool = True,
) -> Parameters:
    """The asked parameters, and after them all that is uncertain."""
    experiments, asked = specification.experiments, specification.targets
    return specification.asked.extended(
        [
            *thickness_priors(experiments, asked),
            *drift_priors(experiments, asked, corrected or {}),
            *held_priors(experiments, asked),
            *suspect_indices([x for x in experiments if suspects and not x.has_unknown], asked),
        ]
    )


def echo_prior(name: str, moves: Iterable[Address], key: Quantity = ECHO_SIZE) -> Parameter:
    source, std = Source("echo", False), _ECHO_STDS[key]
    name = f"the {key.name} of the echo of {name!r}"
    return Parameter(name, dict.fromkeys(moves, 1.0), std=std, role=Role.NUISANCE, source=source)


def echo_priors(experiments: Iterable[Experiment], parameters: Parameters) -> Iterator[Parameter]:
    """For each echo that comes apart from a transmitted pulse: a factor that matches it.

    The echo of a layer whose thickness is free measures that, and is left as it is. A factor has a
    lag only if the thickness is taken as exact. That thickness then follows the
    lag as a suspect, whose derivative tells what else the lag could mean.
    """
    varied = {t.position for x in parameters.with_tied for t in x.moves if t.quantity == THICKNESS}
    free = {
        t.position
        for x in parameters.with_tied
        if x.role is Role.FREE
        for t in x.moves
        if t.quantity == THICKNESS
    }
    for experiment in experiments:
        layers = dict(experiment.layers())
        own = {
            at: x
            for at, x in round_trips(experiment).items()
            if PULSE_LENGTH < x < experiment.time_for_echoes and at not in free
        }
        names = dict.fromkeys(layers[at].name for at in sorted(own, key=lambda at: -own[at]))
        for name in list(names)[:_MOST_ECHOES]:
            places = [at for at in own if layers[at].name == name]
            for key in (ECHO_SIZE, ECHO_LAG)[: 1 + varied.isdisjoint(places)]:
                yield echo_prior(name, (Address(at, key) for at in places), key)
            if varied.isdisjoint(places):
                moves = {Address(at, THICKNESS): 1.0 for at in places}
                yield Parameter(
                    f"layer {name!r}", moves, std=THINNEST, role=Role.SUSPECT, scale=100.0
                )


def suspect_indices(
    experiments: Sequence[Experiment], asked: Collection[Address]
) -> list[Parameter]:
    """The known materials, of which no parameter is free. A gap of the front medium is none."""
    free = {target.position for target in asked if target.quantity.component is Component.MATERIAL}
    found: list[tuple[Material, str, list[Position]]] = []
    for experiment in experiments:
        depth = {place: layer.thickness for place, layer in experiment.layers()}
        for name, place, index in sorted(experiment.media(), key=lambda x: -depth.get(x[1], 0)):
            for ray, material in enumerate(rays_of(index)):
                own = place._replace(ray=ray)
                if isinstance(material, Material) and material != experiment.stack.front:
                    if all(material != x[0] for x in found):
                        found.append((material, name, []))
                    next(x[2] for x in found if x[0] == material).extend({own} - free)
    return [
        Parameter(
            f"the index of {name!r}",
            {Address(place, INDEX_ERROR): 1.0 for place in places},
            std=_INDEX_STD,
            role=Role.SUSPECT,
        )
        for _, name, places in found
        if places
    ][:_MOST_INDICES]


def round_trips(experiment: Experiment) -> dict[Position, float]:
    """Each layer's round-trip time, in ps."""
    stacks = attrs.evolve(experiment.stacks, band=(experiment.middle, experiment.middle))
    indices = [x for own in stacks.group_indices for x in own[1:-1]]
    return {
        place: float(stacks.transit(2 * layer.thickness, index)[0])
        for (place, layer), index in zip(experiment.layers(), indices, strict=True)
    }
