"""The catalogue: every input that is uncertain, as a parameter with a Gaussian prior.

Each entry says what it moves, how uncertain it is, under which source of the budget it counts, and
whether the user stated that or it is assumed. ``extract`` carries the entries to its roots. A fit
of parameters treats each as its ``Role`` says: it fits a nuisance under its prior, and carries the
rest to its values.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol, Self

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.experiment.changes import (
    Address,
    Position,
    layers_in,
    media_in,
    positions_varied,
    varies,
)
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import CONVERGENCE, DELAY, GAIN, SPREAD
from thzstack.geometry import traits
from thzstack.geometry.base import Geometry, angle_of, geometry_parameters
from thzstack.geometry.reflection import OFFSET
from thzstack.instrument.drift import Drift, DriftStd, drift_stds
from thzstack.instrument.instrument import (
    ASSUMED_AZIMUTH_STD,
    ASSUMED_SPREAD_STD,
    Instrument,
    spread_std,
)
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.crystal import AXIS, rays_of, splits_pulse
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE, THICKNESS, THINNEST, Layer
from thzstack.sample.material_errors import PUBLISHED_K, PUBLISHED_N, named_in
from thzstack.sample.material_parameters import INDEX_ERROR
from thzstack.sample.materials import Material, N
from thzstack.sample.resizing import LayerKey, slab_keys
from thzstack.significance import PLAUSIBLE
from thzstack.solvers.declarations import Component, Quantity
from thzstack.solvers.parameters import Parameter, Parameters, Role, Source
from thzstack.traces.measurement import Measurement, Scan
from thzstack.traces.sweep import Pair, Sweep
from thzstack.uncertainty.echo_lags import explain_echoes
from thzstack.uncertainty.fractions import fraction_priors, with_hosts_fitted

# Other minima are sought within this many standard deviations of a stated thickness.
_SEARCHED_STDS = 2.5
# A geometry that corrects the drift asks for it to be found. These priors, in ps and as a fraction,
# leave it as good as free.
_FREE_DELAY_STD = 1.0
_FREE_GAIN_STD = 0.3
# An offset that has no stated error is taken as right until the traces contradict it. A prior of
# this fraction of the drift's holds it there, adds nothing to an error, and is wide enough for a
# damped step to land in.
_EXACT_OFFSET_FRACTION = 0.01
# Focus and wedge leave real echoes 0.84 to 1.1 times their modelled size, and up to 0.5 ps off.
_ECHO_STDS = {ECHO_SIZE: 0.1, ECHO_LAG: 0.2}
# Only the thickest layers' echoes get a factor, since each doubles the model's terms.
_MAX_ECHOES = 4
# A residual is put down to wrong indices that lie within about this fraction of the stated ones.
_INDEX_STD = 0.05
# Each such index costs a pass over every row, so only the thickest layers count.
_MAX_SUSPECT_INDICES = 8
# This scale makes the finite-difference step in a beam's mean sin² 1.5e-4, which is still slight. A
# graded medium is integrated more finely for oblique waves, and that change swamps a finer step.
_PLANE_WAVES_SCALE = 1.5e4


@attrs.frozen(eq=False)
class Uncertainty(Parameter):
    """An entry whose standard deviation differs between rows of traces, by ``row_factor``."""

    row_factor: Floats = attrs.field(factory=lambda: np.ones(1))


class Inputs(NamedTuple):
    """What the catalogue needs to know of one measurement, the ``number``-th of an analysis.

    ``drift`` is what the geometry has taken out of the traces, or None if a fit is to find that.
    ``scan`` is needed only to tell which traces several measurements share.
    """

    number: int
    stacks: StackPair
    pair: Pair
    instrument: Instrument
    drift: Drift | None
    scan: Scan | None = None

    @classmethod
    def of_prepared(cls, prepared: PreparedScan) -> Self:
        """Collect the stacks, traces, instrument and drift of a single measurement.

        They determine its uncertainties when its index is extracted outside any joint fit.
        """
        return cls(0, prepared.stacks, prepared.pair, prepared.settings.instrument, prepared.drift)

    @classmethod
    def of_experiment(cls, experiment: Experiment, drift: Drift | None = None) -> Self:
        """Collect the stacks, traces, instrument and drift of one measurement of a fit.

        They determine its uncertainties. ``drift`` is the delay and gain for which its traces are
        already corrected, or None if the fit is to determine them.
        """
        stacks = attrs.evolve(experiment.stacks, band=(experiment.middle, experiment.middle))
        instrument, scan = experiment.observation.instrument, experiment.observation.scan
        return cls(experiment.number, stacks, experiment.pair, instrument, drift, scan)

    def address(self, quantity: Quantity) -> Address:
        """Return the key by which a fit refers to this measurement's ``quantity``.

        The quantity belongs to the whole measurement, as its delay does, and not to a layer.
        """
        return Address(Position(self.number), quantity)


def uncertain_inputs(
    measurements: Sequence[Inputs], asked: Collection[Address] = ()
) -> list[Parameter]:
    """Return each uncertain input of some measurements, as a parameter with a prior.

    They are thicknesses, drifts in delay and gain, mirrors' offsets, the beams' convergence,
    crystal axes, published indices and volume fractions. ``asked`` identifies the inputs that the
    user has freed, tied or fixed, which are left out.
    """
    media = (medium for one in measurements for medium in media_in(one.stacks, one.number))
    return [
        *_thicknesses(measurements, asked),
        *_drifts(measurements, asked),
        *_offsets(measurements, asked),
        *beams(measurements, asked),
        *_azimuths(measurements, asked),
        *_named_materials(measurements),
        *fraction_priors(media, asked),
    ]


class Specification(Protocol):
    """A fit as the user asked for it: its measurements, its free parameters, and what they move."""

    @property
    def experiments(self) -> Sequence[Experiment]: ...
    @property
    def asked(self) -> Parameters: ...
    @property
    def targets(self) -> Collection[Address]: ...


def with_uncertainties(
    specification: Specification,
    corrected: Mapping[int, Drift] | None = None,
    *,
    suspects: bool = True,
) -> Parameters:
    """Return a fit's parameters: those that the user freed, then all uncertain inputs.

    ``corrected`` has, by the measurement's number, the drift in delay and gain that is already
    corrected for; None means that none is. If ``suspects`` is True, a parameter is added for a
    possible error in each refractive index that the user gave as exact, in measurements with no
    unknown material. Those count in the errors only if the residual suggests that the index is
    wrong.
    """
    experiments, asked = specification.experiments, specification.targets
    inputs = [Inputs.of_experiment(one, (corrected or {}).get(one.number)) for one in experiments]
    left_out = {one.address(CONVERGENCE) for one in experiments if has_slow_beam(one)}
    uncertain = uncertain_inputs(inputs, {*asked, *left_out})
    if suspects:
        uncertain += _suspect_indices([one for one in experiments if not one.has_unknown], asked)
    return specification.asked.extended(uncertain)


def for_whole_traces(parameters: Parameters, experiments: Sequence[Experiment]) -> Parameters:
    """Return the parameters with their priors adapted to a fit of whole traces.

    A prior normally stops acting once the data contradict it strongly. Here the priors of the
    drifts in delay and gain stay Gaussian at any distance. No model matches a measurement to within
    its noise, and the drifts would otherwise absorb the model's errors. The beam's convergence
    becomes a fitted nuisance parameter with such a prior, since a fixed one would leave its effect
    in the free parameters.

    A beam that is modelled as a sum of plane waves is not fitted, since it is slow to compute and
    its mean sin² has no meaning below zero.
    """
    for column, item in enumerate(parameters):
        if item.role is Role.FREE:
            continue
        moved = [experiments[address.position.observation].stacks for address in item.moves]
        if varies(item, Component.DRIFT):
            parameters = parameters.changed([column], has_firm_prior=True)
        elif varies(item, SPREAD) and any(stacks.sums_plane_waves for stacks in moved):
            parameters = parameters.changed([column], scale=_PLANE_WAVES_SCALE)
        elif varies(item, SPREAD):
            # Below zero lies a mirror image of the beam, which an echo's lag would complete.
            collimated = -min(stacks.spread for stacks in moved)
            parameters = parameters.changed(
                [column], role=Role.NUISANCE, has_firm_prior=True, low=collimated
            )
    return with_hosts_fitted(parameters, experiments)


def has_slow_beam(experiment: Experiment) -> bool:
    """True if the beam's convergence is too slow to fit in this measurement.

    That is so if the beam is modelled as a sum of plane waves and the stack has an unknown
    material. The uncertainty of the convergence is then left out of the fit, and only added to the
    final errors.
    """
    return experiment.has_unknown and experiment.stacks.sums_plane_waves


def pieces_of(measurements: Sequence[Inputs]) -> list[tuple[Layer, list[Position]]]:
    """Return each physical piece of material, with all its positions in the stacks.

    Layers of the same name in a measurement's sample and reference are one piece. In different
    measurements they are one piece only if their thicknesses are equal too.
    """
    pieces: dict[tuple[LayerKey, float], tuple[Layer, list[Position]]] = {}
    for inputs in measurements:
        keys = [*slab_keys(inputs.stacks.sample), *slab_keys(inputs.stacks.reference)]
        layers = layers_in(inputs.stacks, inputs.number)
        in_sample: dict[LayerKey, Layer] = {}
        for key, (position, layer) in zip(keys, layers, strict=True):
            layer = in_sample.setdefault(key, layer)
            earlier, positions = pieces.get((key, layer.thickness), (layer, []))
            gauged = layer if layer.thickness_std and not earlier.thickness_std else earlier
            pieces[key, layer.thickness] = gauged, [*positions, position]
    return list(pieces.values())


def thickness_prior(
    layer: Layer, positions: Iterable[Position], std: float, source: str = "thickness"
) -> Parameter:
    """Return a nuisance parameter for a layer's thickness, with a prior of ``std`` um.

    The one parameter sets the thickness at all these ``positions`` in the stacks. ``source`` is the
    name under which its effect appears in the error budget.
    """
    reach = _SEARCHED_STDS * std
    return Parameter(
        f"layer {layer.name!r}",
        {Address(position, THICKNESS): 1.0 for position in positions},
        layer.thickness,
        unit="um",
        low=THINNEST,
        std=std,
        role=Role.NUISANCE,
        source=Source(source),
        scale=min(layer.thickness, 1.0),
        searched=(max(layer.thickness - reach, THINNEST), layer.thickness + reach),
    )


def _thicknesses(measurements: Sequence[Inputs], asked: Collection[Address]) -> Iterator[Parameter]:
    """Yield a parameter with a prior for each thickness that is given as uncertain.

    A piece of material gets one for its ``thickness_std``, unless that thickness is in ``asked``,
    the inputs that the user has freed, tied or fixed. It gets another in each measurement for its
    ``mismatch_std``, by which its copies in the sample and the reference may differ.
    """
    layers = {
        position: layer
        for inputs in measurements
        for position, layer in layers_in(inputs.stacks, inputs.number)
    }
    for piece, positions in pieces_of(measurements):
        is_asked = Address(positions[0], THICKNESS) in asked
        if piece.thickness_std and not is_asked:
            yield thickness_prior(piece, positions, piece.thickness_std)
        for number in dict.fromkeys(position.observation for position in positions):
            copies = [position for position in positions if position.observation == number]
            layer = layers[copies[0]]
            # The stated thickness is the sample's, so the difference falls on the reference's copy.
            differing = [position for position in copies if position.in_reference]
            if not (differing or is_asked):
                differing = copies
            if layer.mismatch_std and differing:
                yield thickness_prior(layer, differing, layer.mismatch_std, "substrate")


class TraceUse(NamedTuple):
    """One use of a trace: in which observation, and whether as its sample or its reference."""

    observation: int
    is_sample: bool

    @property
    def sign(self) -> int:
        """The sign of the trace's logarithm in ln(sample / reference): +1 for the sample."""
        return 1 if self.is_sample else -1


def shared_traces(scans: Sequence[Scan | None]) -> list[list[TraceUse]]:
    """Return, for each trace that several scans hold, where and in which role it is used."""
    uses: dict[bytes, list[TraceUse]] = {}
    for number, scan in enumerate(scans):
        traces = (scan.reference, scan.sample) if isinstance(scan, Measurement) else ()
        for is_sample, trace in enumerate(traces):
            uses.setdefault(trace.field.tobytes(), []).append(TraceUse(number, bool(is_sample)))
    return [group for group in uses.values() if len({use.observation for use in group}) > 1]


def _drifts(measurements: Sequence[Inputs], asked: Collection[Address]) -> Iterator[Parameter]:
    """Yield a parameter with a prior for each independent drift in delay and in gain.

    The drift that the user gave and the drift that is assumed get separate parameters. Half of a
    measurement's variance belongs to each of its two traces, so the drift of a shared trace affects
    all the measurements that use it. A delay or a gain gets no parameter if it is in ``asked``, the
    inputs that the user has freed, tied or fixed.
    """
    shared = shared_traces([inputs.scan for inputs in measurements])
    # Each group is one independent drift: the measurements that it moves, and by what fraction.
    groups = [[(use.observation, use.sign * math.sqrt(0.5)) for use in uses] for uses in shared]
    for number in range(len(measurements)):
        shared_count = sum(use.observation == number for uses in shared for use in uses)
        groups.append([(number, math.sqrt(1 - shared_count / 2))])
    stds = [_drift_stds(inputs, asked) for inputs in measurements]
    for quantity in (DELAY, GAIN):
        for stated in (True, False):
            by_row = [std[quantity].stated if stated else std[quantity].assumed for std in stds]
            for group in groups:
                sizes = {
                    measurements[number].address(quantity): fraction * by_row[number].max()
                    for number, fraction in group
                }
                std = float(max(map(abs, sizes.values())))
                if std:
                    # Only a measurement by itself has several rows.
                    rows = by_row[0] / std if len(measurements) == 1 else np.ones(1)
                    yield Uncertainty(
                        f"the {quantity.name}",
                        {address: float(size / std) for address, size in sizes.items() if size},
                        unit=quantity.unit,
                        low=-0.999 if quantity == GAIN else -math.inf,
                        std=std,
                        role=Role.NUISANCE,
                        source=Source(quantity.source, stated),
                        row_factor=rows,
                    )


def _drift_stds(inputs: Inputs, asked: Collection[Address]) -> dict[Quantity, DriftStd]:
    """Return the standard deviations of one measurement's drift in delay and in gain.

    Each is zero if its quantity is in ``asked``, the inputs that the user has freed, tied or fixed.
    They are widened if the geometry would correct the drift, as ``align`` does, and that is left to
    the fit.
    """
    geometry, nothing = inputs.stacks.geometry, np.zeros(1)
    delay, gain = drift_stds(inputs.pair, inputs.drift or Drift(), inputs.instrument)
    position_is_asked = inputs.address(OFFSET) in asked or inputs.address(DELAY) in asked
    if inputs.drift is None and _corrects_drift(geometry) and not position_is_asked:
        delay = DriftStd(np.full(1, _FREE_DELAY_STD), nothing)
        if traits.may_correct_gain(geometry):
            gain = DriftStd(np.full(1, _FREE_GAIN_STD), nothing)
    return {
        quantity: DriftStd(nothing, nothing) if inputs.address(quantity) in asked else std
        for quantity, std in ((DELAY, delay), (GAIN, gain))
    }


def _corrects_drift(geometry: Geometry) -> bool:
    """True if the geometry asks for the drift to be found, and not merely for a mirror's offset."""
    return geometry.corrects and not (
        traits.estimates_offset(geometry) or traits.offset_std_um(geometry)
    )


def _offsets(measurements: Sequence[Inputs], asked: Collection[Address]) -> Iterator[Parameter]:
    """Yield a parameter for the mirror's offset in each reflection whose traces are uncorrected.

    Its prior is the stated offset, or zero, and lets go where the traces contradict it. So a
    misplaced sample is found at any distance, while the drift stays within its own prior. There is
    none if the offset is in ``asked``, the inputs that the user has freed, tied or fixed, or if the
    delay is as good as free and takes its place.
    """
    for inputs in measurements:
        geometry, address = inputs.stacks.geometry, inputs.address(OFFSET)
        if inputs.drift is not None or not traits.is_reflection(geometry):
            continue
        if address in asked or inputs.address(DELAY) in asked or _corrects_drift(geometry):
            continue
        if std := _offset_std(inputs):
            yield Parameter(
                "the offset",
                {address: 1.0},
                traits.offset_um(geometry),
                unit=OFFSET.unit,
                std=std,
                role=Role.NUISANCE,
                source=Source(OFFSET.source),
                scale=geometry_parameters(geometry)[OFFSET.name].scale,
            )


def _offset_std(inputs: Inputs) -> float:
    """Return the standard deviation in um of the prior on a reflection's offset, or 0 to fix it.

    It is fixed between traces that cannot drift, such as those of a pump-induced change, unless the
    geometry gives it an error or asks for an estimate.
    """
    geometry, ps_per_um = inputs.stacks.geometry, abs(inputs.stacks.delay_per_offset)
    if traits.estimates_offset(geometry):
        return _FREE_DELAY_STD / ps_per_um
    drift = float(_drift_stds(inputs, ())[DELAY].total.max()) / ps_per_um
    return traits.offset_std_um(geometry) or _EXACT_OFFSET_FRACTION * drift


def corrects_beam(stacks: StackPair) -> bool:
    """True if the model can allow for a converging beam in this stack and geometry.

    That takes normal incidence, or a model that sums the beam's plane waves.
    """
    return stacks.sums_plane_waves or not angle_of(stacks.geometry)


def beams(measurements: Sequence[Inputs], asked: Collection[Address] = ()) -> Iterator[Parameter]:
    """Yield a parameter with a prior for the convergence of each focused beam.

    The parameter is the mean of sin² θ over the beam's rays, with θ measured from its axis.
    Measurements with the same instrument share one. A beam is left out if its convergence is exact
    or is in ``asked``, the inputs that the user has freed, tied or fixed.
    """
    addresses: dict[tuple[Instrument, float], list[Address]] = {}
    for inputs in measurements:
        instrument = inputs.instrument
        if instrument.convergence is None:
            std = ASSUMED_SPREAD_STD
        else:
            # Where the beam is not corrected for, all of its convergence stays uncertain.
            std = spread_std(instrument) if corrects_beam(inputs.stacks) else inputs.stacks.spread
        if std and inputs.address(CONVERGENCE) not in asked:
            addresses.setdefault((instrument, std), []).append(inputs.address(SPREAD))
    for (instrument, std), moved in addresses.items():
        source = Source("beam", stated=instrument.convergence is not None)
        moves = dict.fromkeys(moved, 1.0)
        yield Parameter("the beam", moves, std=std, role=Role.HELD, source=source, scale=10.0)


def _azimuths(measurements: Sequence[Inputs], asked: Collection[Address]) -> Iterator[Parameter]:
    """Yield a parameter with a prior for the azimuth of each birefringent crystal.

    Only crystals that split the pulse in two count, and those of the same name share one parameter.
    An azimuth is left out if it is in ``asked``, the inputs that the user has freed, tied or fixed.
    """
    addresses: dict[str, list[Address]] = {}
    for inputs in measurements:
        for name, position, medium in media_in(inputs.stacks, inputs.number):
            if splits_pulse(medium) and Address(position, AXIS) not in asked:
                addresses.setdefault(name, []).append(Address(position, AXIS))
    for name, moved in addresses.items():
        yield Parameter(
            f"the axis of {name!r}",
            dict.fromkeys(moved, 1.0),
            std=ASSUMED_AZIMUTH_STD,
            role=Role.HELD,
            source=Source("azimuth", stated=False),
            scale=1e3,
        )


def _named_materials(measurements: Sequence[Inputs]) -> Iterator[Parameter]:
    """Yield parameters for the errors in n and in k of each material from literature.

    Each is in units of its standard deviation. A material has the same error in every layer and
    measurement, so the error may cancel between the sample and the reference.
    """
    materials = {inputs.number: named_in(*inputs.stacks.materials) for inputs in measurements}
    for material in dict.fromkeys(one for held in materials.values() for one in held):
        users = [number for number, held in materials.items() if material in held]
        for part in (PUBLISHED_N, PUBLISHED_K):
            yield Parameter(
                f"material: {part.name} of {material.name}",
                {Address(Position(number), part, material): 1.0 for number in users},
                std=1.0,
                role=Role.HELD,
                source=Source("material", stated=False),
                scale=1e3,
            )


def unexplained_echoes(prepared: PreparedScan, number: int = 0) -> Iterator[Parameter]:
    """Yield an extra uncertainty for each echo that differs too much from the model.

    Only the part of the difference that the other uncertainties cannot explain counts. An
    unexplained delay becomes an uncertainty of that layer's thickness. An unexplained amplitude of
    the unknown layer's echo becomes an uncertainty of the gain. ``number`` is the measurement's
    index in a joint fit.
    """
    for echo in explain_echoes(prepared):
        mismatch, mode = echo.mismatch, echo.mismatch.mode
        lag = _excess(mismatch.lag, PLAUSIBLE * echo.lag_std)
        # As far as a usual beam could give it, a wrong thickness is only half as likely.
        lag -= np.minimum(lag, PLAUSIBLE * echo.beam_lag) / 2
        thickness = {
            Address(position, THICKNESS): 1.0
            for position, layer in layers_in(prepared.stacks, number)
            if layer.name == mode.layer and not (mode.relative and position.in_reference)
        }
        causes = [(thickness, lag / echo.lag_per_um, echo.layer.thickness)]
        if echo.per_drift:
            gain = _excess(np.log(mismatch.size), PLAUSIBLE * echo.size_std) / echo.per_drift
            causes.append(({Address(Position(number), GAIN): 1.0}, gain, 1.0))
        for moves, stds, scale in causes:
            if stds.any():
                yield Uncertainty(
                    f"the echo of {mode.layer!r}",
                    moves,
                    std=float(stds.max()),
                    role=Role.HELD,
                    source=Source("echo", stated=False),
                    scale=scale,
                    row_factor=stds / stds.max(),
                )


def _excess(value: Floats, allowed: Floats) -> Floats:
    """Return sqrt(value² − allowed²), or zero where ``allowed`` is larger in size."""
    return np.sqrt(np.maximum(value**2 - allowed**2, 0))


def echo_prior(name: str, moves: Iterable[Address], quantity: Quantity = ECHO_SIZE) -> Parameter:
    """Return a nuisance parameter with a prior for the size or the lag of an echo.

    ``name`` is that of the layer which causes the echo, and ``quantity`` chooses the size or the
    lag. ``moves`` lists the places in the model that the parameter changes.
    """
    return Parameter(
        f"the {quantity.name} of the echo of {name!r}",
        dict.fromkeys(moves, 1.0),
        std=_ECHO_STDS[quantity],
        role=Role.NUISANCE,
        source=Source("echo", stated=False),
    )


def echo_priors(experiments: Iterable[Experiment], parameters: Parameters) -> Iterator[Parameter]:
    """Yield nuisance parameters for the size and the lag of each resolved echo.

    An echo is resolved if it is separate from the transmitted pulse and lies within the scan.
    ``parameters`` are those that the fit already has. An echo's size is what distinguishes a
    layer's index from its thickness, so nothing is yielded for a layer of which both are free.

    A lag mimics a change of thickness, so it is yielded only if the thickness is taken as exact. It
    is then followed by a parameter for that thickness, which is not fitted. Its derivative shows
    how the result would change if the lag were due to a wrong thickness. A spectrum of power gets
    no lag, since only its echoes measure the index.
    """
    varied = set(positions_varied(parameters.with_tied, THICKNESS))
    sought = [one for one in parameters.with_tied if one.role is Role.FREE]
    free_media = {one.whole_medium for one in positions_varied(sought, N)}
    both_sought = free_media.intersection(positions_varied(sought, THICKNESS))
    for experiment in experiments:
        layers, delays = dict(experiment.layers()), round_trips(experiment)
        is_power = isinstance(experiment.pair, Sweep) and not experiment.pair.has_phase
        resolved = [
            position
            for position, delay in delays.items()
            if PULSE_LENGTH < delay < experiment.time_for_echoes and position not in both_sought
        ]
        latest_first = sorted(resolved, key=lambda position: -delays[position])
        for name in list(dict.fromkeys(layers[one].name for one in latest_first))[:_MAX_ECHOES]:
            positions = [position for position in resolved if layers[position].name == name]
            yield echo_prior(name, (Address(position, ECHO_SIZE) for position in positions))
            if varied.isdisjoint(positions) and not is_power:
                yield echo_prior(name, (Address(one, ECHO_LAG) for one in positions), ECHO_LAG)
                moves = {Address(position, THICKNESS): 1.0 for position in positions}
                yield Parameter(
                    f"layer {name!r}", moves, std=THINNEST, role=Role.SUSPECT, scale=100.0
                )


def _suspect_indices(
    experiments: Sequence[Experiment], asked: Collection[Address]
) -> list[Parameter]:
    """Return a parameter for a possible relative error in each index given as exact.

    These count in a fit's errors only if its residual suggests that the index is wrong. Their
    number is limited, and the thickest layers come first. A material gets none if it has a
    parameter in ``asked``, the inputs that the user has freed, tied or fixed. Nor does a gap filled
    with the front medium.
    """
    free = {one.position for one in asked if one.quantity.component is Component.MATERIAL}
    # A user's material need not be hashable, so these three lists run side by side.
    materials: list[Material] = []
    names: list[str] = []
    positions: list[list[Position]] = []
    for experiment in experiments:
        thicknesses = {position: layer.thickness for position, layer in experiment.layers()}
        media = sorted(experiment.media(), key=lambda medium: -thicknesses.get(medium[1], 0))
        for name, position, medium in media:
            for ray, material in enumerate(rays_of(medium)):
                if not isinstance(material, Material) or material == experiment.stack.front:
                    continue
                if material not in materials:
                    materials.append(material)
                    names.append(name)
                    positions.append([])
                positions[materials.index(material)].extend({position._replace(ray=ray)} - free)
    suspects = [
        Parameter(
            f"the index of {name!r}",
            {Address(position, INDEX_ERROR): 1.0 for position in of_material},
            std=_INDEX_STD,
            role=Role.SUSPECT,
        )
        for name, of_material in zip(names, positions, strict=True)
        if of_material
    ]
    return suspects[:_MAX_SUSPECT_INDICES]


def round_trips(experiment: Experiment) -> dict[Position, float]:
    """Return the time in ps of a pulse's round trip in each layer, at mid-band.

    The keys say where each layer lies in the sample's or the reference's stack.
    """
    stacks = attrs.evolve(experiment.stacks, band=(experiment.middle, experiment.middle))
    group_indices = [index for of_stack in stacks.group_indices for index in of_stack[1:-1]]
    return {
        position: float(stacks.transit(2 * layer.thickness, index)[0])
        for (position, layer), index in zip(experiment.layers(), group_indices, strict=True)
    }
