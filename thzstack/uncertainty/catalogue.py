"""The uncertainties that the user states or that are assumed, each as a parameter with a prior."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import attrs

from thzstack.echoes.window import PULSE_LENGTH
from thzstack.experiment.changes import Place, Target
from thzstack.experiment.experiment import THINNEST, Experiment
from thzstack.experiment.observation import Observation
from thzstack.geometry.reflection import Reflection
from thzstack.instrument.drift import Drift, drift_stds
from thzstack.instrument.instrument import (
    ASSUMED_AZIMUTH_STD,
    ASSUMED_SPREAD_STD,
    Instrument,
    spread_std,
)
from thzstack.regression.specification import FitSpecification
from thzstack.sample.crystal import rays_of, splits_pulse
from thzstack.sample.layer import Layer
from thzstack.sample.material_errors import named_in
from thzstack.sample.materials import Material
from thzstack.sample.resizing import LayerKey, slab_keys
from thzstack.solvers.parameters import Parameter, Parameters, Role, Source

_SEARCHED_STDS = 2.5  # of a stated thickness, either side
# A geometry that corrects the drift asks for it to be found. These are the ps, and the share, that
# then leave it as good as free.
_FREE_DELAY, _FREE_GAIN = 1.0, 0.3
# Focus and wedge leave real echoes 0.84 to 1.1 times their modelled size, and up to 0.5 ps off.
_ECHO_STDS = {"size": 0.1, "lag": 0.2}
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


def pieces_of(experiments: Sequence[Experiment]) -> list[tuple[Layer, list[Place]]]:
    """Layers with one key are one piece: in both scans, and across observations if as thick."""
    pieces: dict[tuple[LayerKey, float], tuple[Layer, list[Place]]] = {}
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
    layer: Layer, places: Sequence[Place], std: float, source: str = "thickness"
) -> Parameter:
    reach = _SEARCHED_STDS * std
    return Parameter(
        f"layer {layer.name!r}",
        {Target("thickness", place): 1.0 for place in places},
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
    experiments: Sequence[Experiment], asked: Collection[Target]
) -> Iterator[Parameter]:
    for layer, places in pieces_of(experiments):
        is_asked = Target("thickness", places[0]) in asked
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
    experiments: Sequence[Experiment], asked: Collection[Target], corrected: dict[int, Drift]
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
                experiments[x].target(kind): share * stds[x][kind, stated] for x, share in group
            }
            if std := max(map(abs, moves.values())):
                yield Parameter(
                    f"the {kind}",
                    {target: move / std for target, move in moves.items() if move},
                    unit="ps" * (kind == "delay"),
                    low=-0.999 if kind == "gain" else -math.inf,
                    std=std,
                    role=Role.NUISANCE,
                    source=Source(kind, stated),
                )


def _drift_stds(
    experiment: Experiment, asked: Collection[Target], drift: Drift | None
) -> dict[tuple[str, bool], float]:
    """By kind, and by whether it is stated."""
    geometry = experiment.observation.geometry
    found = drift_stds(experiment.pair, drift or Drift(), experiment.observation.instrument)
    stds = {
        (kind, stated): float(std[not stated][0]) * (experiment.target(kind) not in asked)
        for kind, std in zip(("delay", "gain"), found, strict=True)
        for stated in (True, False)
    }
    settled = {experiment.target("offset"), experiment.target("delay")} & set(asked)
    if drift is not None or not geometry.corrects or settled:
        return stds
    if isinstance(geometry, Reflection) and geometry.offset_std:
        offset = geometry.offset_std * experiment.delay_per_um
        return stds | {("delay", True): math.hypot(stds["delay", True], offset)}
    stds |= {("delay", True): _FREE_DELAY, ("delay", False): 0.0}
    if getattr(geometry, "align", True) and experiment.target("gain") not in asked:
        stds |= {("gain", True): _FREE_GAIN, ("gain", False): 0.0}
    return stds


def held_priors(
    experiments: Sequence[Experiment], asked: Collection[Target]
) -> Iterator[Parameter]:
    """Observations with one instrument have one beam, and a named material is one everywhere."""
    beams: dict[Instrument, list[Target]] = {}
    crystals: dict[str, list[Target]] = {}
    for experiment in experiments:
        # Beside an unknown, a sum of plane waves is too slow to vary. Single fits give its effect.
        is_slow = experiment.has_unknown and experiment.stacks.sums_plane_waves
        if experiment.target("convergence") not in asked and not is_slow:
            beams.setdefault(experiment.observation.instrument, []).append(
                experiment.target("spread")
            )
    for instrument, targets in beams.items():
        stated = instrument.convergence is not None
        if std := spread_std(instrument) if stated else ASSUMED_SPREAD_STD:
            moves, source = dict.fromkeys(targets, 1.0), Source("beam", stated)
            yield Parameter("the beam", moves, std=std, role=Role.HELD, source=source, scale=10.0)
    for experiment in experiments:
        for name, place, index in experiment.media():
            if splits_pulse(index) and (target := Target("axis", place)) not in asked:
                crystals.setdefault(name, []).append(target)
    for name, targets in crystals.items():
        moves, source = dict.fromkeys(targets, 1.0), Source("azimuth", False)
        std = ASSUMED_AZIMUTH_STD
        yield Parameter(
            f"the axis of {name!r}", moves, std=std, role=Role.HELD, source=source, scale=1e3
        )
    named = [named_in(*experiment.stacks.materials) for experiment in experiments]
    for material in dict.fromkeys(x for own in named for x in own):
        for part in (1, 1j):
            moves = {
                Target("published", Place(number), (material, part)): 1.0
                for number, own in enumerate(named)
                if material in own
            }
            name = f"material: {'n' if part == 1 else 'k'} of {material.name}"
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


def echo_prior(name: str, moves: Iterable[Target], key: str = "size") -> Parameter:
    source, std = Source("echo", False), _ECHO_STDS[key]
    name = f"the {key} of the echo of {name!r}"
    return Parameter(name, dict.fromkeys(moves, 1.0), std=std, role=Role.NUISANCE, source=source)


def echo_priors(experiments: Iterable[Experiment], parameters: Parameters) -> Iterator[Parameter]:
    """For each echo that comes apart from a transmitted pulse: a factor that matches it.

    The echo of a layer whose thickness is free measures that, and is left as it is. A factor has a
    lag only if the thickness is taken as exact. That thickness then follows the
    lag as a suspect, whose derivative tells what else the lag could mean.
    """
    varied = {t.place for x in parameters.with_tied for t in x.moves if t.kind == "thickness"}
    free = {
        t.place
        for x in parameters.with_tied
        if x.role is Role.FREE
        for t in x.moves
        if t.kind == "thickness"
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
            for key in ("size", "lag")[: 1 + varied.isdisjoint(places)]:
                yield echo_prior(name, (Target("echo", at, key) for at in places), key)
            if varied.isdisjoint(places):
                moves = {Target("thickness", at): 1.0 for at in places}
                yield Parameter(
                    f"layer {name!r}", moves, std=THINNEST, role=Role.SUSPECT, scale=100.0
                )


def suspect_indices(
    experiments: Sequence[Experiment], asked: Collection[Target]
) -> list[Parameter]:
    """The known materials, of which no parameter is free. A gap of the front medium is none."""
    free = {target.place for target in asked if target.kind == "material"}
    found: list[tuple[Material, str, list[Place]]] = []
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
            {Target("material", place, "share"): 1.0 for place in places},
            std=_INDEX_STD,
            role=Role.SUSPECT,
        )
        for _, name, places in found
        if places
    ][:_MOST_INDICES]


def round_trips(experiment: Experiment) -> dict[Place, float]:
    """Each layer's round-trip time, in ps."""
    stacks = attrs.evolve(experiment.stacks, band=(experiment.middle, experiment.middle))
    indices = [x for own in stacks.group_indices for x in own[1:-1]]
    return {
        place: float(stacks.transit(2 * layer.thickness, index)[0])
        for (place, layer), index in zip(experiment.layers(), indices, strict=True)
    }
