"""From the user's observations to the unknowns and the frequencies of a joint fit."""

import functools
import math
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.checks.check import quoted
from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError, located
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.instrument.instrument import spread_of
from thzstack.preparation.planning import with_band_and_step
from thzstack.sample.dilution import Mixing, mixtures_in
from thzstack.sample.mixtures import Mixture
from thzstack.sample.multilayer import unknown_names, unknown_sheets
from thzstack.sample.numeric import chain_of
from thzstack.sample.stack import Stack
from thzstack.sample.unknowns import unnamed_unknowns, with_unknowns
from thzstack.traces.measurement import pair_of
from thzstack.warning import WarningText, passed_on

#: What the result calls the unknown if none has a name.
UNNAMED = "unknown"
# A number of order one is exact to this, but for rounding.
_UNIT_ROUNDING = 1e-9


@attrs.frozen(eq=False)
class JointProblem:
    """Observations that are to be solved together, and are enough for their unknowns.

    Every observation and every unknown has a name, and the settings have a band and a step.
    ``unknowns_seen`` has, for each observation, the names of the unknowns that its pulse meets.
    """

    observations: tuple[Observation, ...]
    settings: Settings
    unknowns_seen: tuple[tuple[str, ...], ...]

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The names of all unknowns, in their order along the last axis of a solution."""
        return tuple(dict.fromkeys(name for names in self.unknowns_seen for name in names))

    @functools.cached_property
    def sheets(self) -> frozenset[str]:
        """The names of the unknowns that are sheets."""
        return _sheet_names(_all_stacks(self.observations))

    @functools.cached_property
    def frequency(self) -> Floats:
        """The frequencies to solve at, in THz."""
        return frequencies_of(self.settings)

    @functools.cached_property
    def variables(self) -> dict[str, Mixture | None]:
        """For each unknown, by name, the mixture whose index is solved for; None for its own.

        Of the ways in which the observations hold an unknown, that is the most concentrated.
        """
        held = [mixtures_in(*_all_stacks([observation])) for observation in self.observations]
        return {
            name: max(
                (mixtures[name] for mixtures in held if name in mixtures),
                key=lambda mixture: (mixture.fraction or 0.0) if mixture else math.inf,
                default=None,
            )
            for name in self.names
        }

    def mixing(self, name: str, number: int | None = None) -> Mixing:
        """Return how observation ``number`` mixes the unknown ``name``, or else its variable."""
        if number is None:
            return Mixing.of(self.variables.get(name), self.frequency)
        mixtures = mixtures_in(*_all_stacks([self.observations[number]]))
        return Mixing.of(mixtures.get(name), self.frequency)

    def stacks(self, number: int) -> StackPair:
        """Return the sample and reference stacks of the ``number``-th observation."""
        return _stack_pair(self.observations[number], self.settings.band)


def joint_problem_of(observations: Sequence[Observation], settings: Settings) -> JointProblem:
    """Set up the extraction of unknown indices from several measurements together.

    Every unknown material in ``observations`` must have a name. ``settings`` are completed with a
    frequency step and a band that suit them all. Too few measurements for the unknowns are refused.
    """
    settings = joint_settings(observations, settings)
    seen = tuple(_unknowns_seen(observation, settings.band) for observation in observations)
    _check_enough_measurements(observations, seen)
    return JointProblem(tuple(observations), settings, seen)


def _all_stacks(observations: Iterable[Observation]) -> list[Stack]:
    """Return the observations' sample stacks, and the reference stacks that they state."""
    stacks = (stack for one in observations for stack in (one.stack, one.reference))
    return [stack for stack in stacks if stack is not None]


def _names_in(stacks: Iterable[Stack]) -> list[str]:
    """Return the names of the unknowns in some stacks, each once."""
    return list(dict.fromkeys(name for stack in stacks for name in unknown_names(stack)))


def _sheet_names(stacks: Iterable[Stack]) -> frozenset[str]:
    """Return the names of the unknown sheets in some stacks."""
    return frozenset(sheet.name for stack in stacks for sheet in unknown_sheets(stack))


def _stack_pair(observation: Observation, band: tuple[float, float] | None) -> StackPair:
    """Return an observation's sample and reference stacks, with its geometry and beam.

    The beam is described by its angular spread. ``band`` is the range in THz over which group
    indices are taken; None means 1 THz.
    """
    stacks = StackPair.of(observation.stack, observation.geometry, observation.reference, band)
    return attrs.evolve(stacks, spread=spread_of(observation.instrument.convergence))


def with_named_unknowns(
    observations: tuple[Observation, ...],
) -> tuple[tuple[Observation, ...], list[WarningText]]:
    """Return the observations with every unknown material named, and any warnings.

    Unknowns without a name all get the same default one, and so count as one material. A stack with
    several of them causes a warning. A mixture of named and unnamed unknowns is refused, as is one
    name for both a conducting sheet and a refractive index.
    """
    warnings = [
        passed_on(f"{observation.name}: ", warning)
        for observation in observations
        for warning in unnamed_unknowns(observation.stack)
    ]
    stacks = _all_stacks(observations)
    names, sheets = _names_in(stacks), _sheet_names(stacks)
    for stack in stacks:
        indices = set(unknown_names(stack)) - _sheet_names([stack])
        if both := sheets & indices:
            raise InputError(
                f"The unknown {min(both)!r} is a sheet in one stack and an index in another. Make "
                "it the same in both, or name them apart."
            )
    if "" not in names:
        return observations, warnings
    if len(names) > 1:
        raise InputError(
            f"One unknown has no name, beside {quoted(filter(None, names))}. Name every one, as "
            "in Unknown(name='film'), so that it is clear which are the same material."
        )

    def with_name(stack: Stack) -> Stack:
        return with_unknowns(stack, lambda unknown: attrs.evolve(unknown, name=UNNAMED))

    named = []
    for observation in observations:
        reference = observation.reference and with_name(observation.reference)
        stack = with_name(observation.stack)
        named.append(attrs.evolve(observation, stack=stack, reference=reference))
    return tuple(named), warnings


def joint_settings(observations: Sequence[Observation], settings: Settings) -> Settings:
    """Return the settings with a step and a band that suit all the observations.

    The default step is the coarsest resolution of the scans. The default band is where as many
    measurements are above the noise as there are unknowns, and every model is defined.
    """
    if not isinstance(settings.model, str):
        raise InputError("A chain belongs to one stack. Give model a name, such as 'gated'.")
    step = settings.step or max(pair_of(one.scan).resolution for one in observations)
    settings = attrs.evolve(settings, step=step)
    bands = []
    lowest_defined, highest_defined = -math.inf, math.inf
    for observation in observations:
        with located(observation.name):
            stacks, pair = _stack_pair(observation, settings.band), pair_of(observation.scan)
            if not unknown_names(observation.stack):
                raise InputError(
                    "its stack has no unknown. Give a layer the index Unknown(name=...), or leave "
                    "this observation out."
                )
            bands.append(with_band_and_step(settings, stacks, pair).band or (0.0, 0.0))
            lowest_defined = max(lowest_defined, stacks.span[0])
            highest_defined = min(highest_defined, stacks.span[1], pair.nyquist)
    if settings.band:
        return settings
    unknown_count = len(_names_in(observation.stack for observation in observations))
    needed = min(unknown_count, len(bands))
    lows, highs = np.sort(bands, axis=0).T
    first = math.ceil(max(lows[needed - 1], lowest_defined) / step - _UNIT_ROUNDING)
    last = math.floor(min(highs[-needed], highest_defined) / step + _UNIT_ROUNDING)
    if first > last:
        raise InputError(
            "No band can be chosen: the measurements are clear of the noise at different "
            "frequencies. Check the files and their time units, or give band."
        )
    return attrs.evolve(settings, band=(round(first * step, 12), round(last * step, 12)))


def _unknowns_seen(observation: Observation, band: tuple[float, float] | None) -> tuple[str, ...]:
    """Return the names of the unknowns that affect an observation's transfer function.

    A stack may hold other unknowns, to which this measurement is not sensitive. An observation
    whose pulse meets no unknown of its sample is refused. ``band`` is the range of frequencies in
    THz, and None means 1 THz.
    """
    with located(observation.name):
        stacks = _stack_pair(observation, band)
        sample, reference = (chain_of(stack) for stack in stacks.both)
        terms = stacks.terms(stacks.optics(np.array(stacks.band[:1]), (sample, reference)))
        seen = {name for symbol in terms.symbols for name in symbol.names}
        if not seen & set(unknown_names(observation.stack)):
            raise InputError("its pulse meets no unknown. Check the stack and the geometry.")
    names = (name for stack in stacks.both for name in unknown_names(stack))
    return tuple(dict.fromkeys(name for name in names if name in seen))


def _check_enough_measurements(
    observations: Sequence[Observation], unknowns_seen: Sequence[Sequence[str]]
) -> None:
    """Raise InputError if the measurements are too few to determine every unknown.

    ``unknowns_seen`` lists, for each observation, the names of the unknown materials that affect
    it. The measured values play no part. Repeats of one stack in one geometry count once.
    """
    names = _names_in(_all_stacks(observations))
    setups = [(one.stack, one.geometry, one.reference) for one in observations]
    distinct = [
        seen for number, seen in enumerate(unknowns_seen) if setups.index(setups[number]) == number
    ]
    # With arbitrary slopes, only the pattern of who sees what can leave a direction unseen.
    slopes = np.random.default_rng(0).uniform(1, 2, (len(distinct), len(names)))
    slopes *= [[name in seen for name in names] for seen in distinct]
    unseen_fractions = 1 - np.diag(np.linalg.pinv(slopes) @ slopes)
    undetermined = [names[column] for column in np.flatnonzero(unseen_fractions > _UNIT_ROUNDING)]
    if undetermined:
        count = sum(not set(seen).isdisjoint(undetermined) for seen in distinct)
        raise InputError(
            f"Too few measurements: {quoted(undetermined)} would take {len(undetermined)} that "
            f"differ in stack or geometry, and there {'is' if count == 1 else 'are'} {count}. Add "
            "one, such as the bare substrate, another thickness or the other polarization; or give "
            "an unknown its index."
        )
