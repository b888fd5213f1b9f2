"""From the user's observations to the unknowns and frequencies of a fit."""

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
from thzstack.sample.multilayer import unknown_names, unknown_sheets
from thzstack.sample.numeric import chain_of
from thzstack.sample.stack import Stack
from thzstack.sample.unknowns import unnamed_unknowns, with_unknowns
from thzstack.traces.measurement import pair_of
from thzstack.warning import WarningText, passed_on

#: What the result calls the unknown if none has a name.
UNNAMED = "unknown"
_ROUNDING = 1e-9


@attrs.frozen(eq=False)
class Plan:
    """Every observation and every unknown has a name, and the settings have a band and a step."""

    observations: tuple[Observation, ...]
    settings: Settings
    holds: tuple[tuple[str, ...], ...]  # the unknowns on which each observation depends

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for own in self.holds for name in own))

    @functools.cached_property
    def sheets(self) -> frozenset[str]:
        """The unknowns that are sheets."""
        return frozenset(x.name for s in all_stacks(self.observations) for x in unknown_sheets(s))

    @functools.cached_property
    def frequency(self) -> Floats:
        return frequencies_of(self.settings)

    def stacks(self, number: int) -> StackPair:
        return _stack_pair(self.observations[number], self.settings.band)


def plan_of(named: Sequence[Observation], settings: Settings) -> Plan:
    """Rejects an ill-posed problem before any fitting."""
    settings = joint_settings(named, settings)
    holds = tuple(_unknowns_seen(x, settings.band) for x in named)
    _check_enough(named, holds)
    return Plan(tuple(named), settings, holds)


def all_stacks(observations: Iterable[Observation]) -> list[Stack]:
    return [stack for x in observations for stack in (x.stack, x.reference) if stack is not None]


def _stack_pair(observation: Observation, band: tuple[float, float] | None) -> StackPair:
    stacks = StackPair.of(observation.stack, observation.geometry, observation.reference, band)
    return attrs.evolve(stacks, spread=spread_of(observation.instrument.convergence))


def with_named_unknowns(
    observations: tuple[Observation, ...],
) -> tuple[tuple[Observation, ...], list[WarningText]]:
    warnings = [
        passed_on(f"{x.name}: ", y) for x in observations for y in unnamed_unknowns(x.stack)
    ]
    stacks = all_stacks(observations)
    names = dict.fromkeys(name for stack in stacks for name in unknown_names(stack))
    sheets = {x.name for stack in stacks for x in unknown_sheets(stack)}
    for stack in stacks:
        for name in sheets & set(unknown_names(stack)) - {x.name for x in unknown_sheets(stack)}:
            raise InputError(
                f"The unknown {name!r} is a sheet in one stack and an index in another. Make it "
                "the same in both, or name them apart."
            )
    if "" not in names:
        return observations, warnings
    if len(names) > 1:
        raise InputError(
            f"One unknown has no name, beside {quoted(filter(None, names))}. Name every one, as "
            "in Unknown(name='film'), so that it is clear which are the same material."
        )

    def named(stack: Stack) -> Stack:
        return with_unknowns(stack, lambda unknown: attrs.evolve(unknown, name=UNNAMED))

    return tuple(
        attrs.evolve(x, stack=named(x.stack), reference=x.reference and named(x.reference))
        for x in observations
    ), warnings


def joint_settings(observations: Sequence[Observation], settings: Settings) -> Settings:
    """By default, the coarsest resolution, and wherever each unknown has a clear measurement."""
    if not isinstance(settings.model, str):
        raise InputError("A chain belongs to one stack. Give model a name, such as 'gated'.")
    step = settings.step or max(pair_of(x.scan).resolution for x in observations)
    settings, bands, limits = attrs.evolve(settings, step=step), [], []
    for x in observations:
        with located(x.name):
            stacks, pair = _stack_pair(x, settings.band), pair_of(x.scan)
            if not unknown_names(x.stack):
                raise InputError(
                    "its stack has no unknown. Give a layer the index Unknown(name=...), or leave "
                    "this observation out."
                )
            bands.append(with_band_and_step(settings, stacks, pair).band or (0.0, 0.0))
            limits.append((stacks.span[0], min(stacks.span[1], pair.nyquist)))
    if settings.band:
        return settings
    count = len({name for x in observations for name in unknown_names(x.stack)})
    lows, highs = np.sort(bands, axis=0).T
    needed = min(count, len(bands))
    low = max(lows[needed - 1], *(x for x, _ in limits))
    high = min(highs[-needed], *(x for _, x in limits))
    first, last = math.ceil(low / step - _ROUNDING), math.floor(high / step + _ROUNDING)
    if first > last:
        raise InputError(
            "No band can be chosen: the measurements are clear of the noise at different "
            "frequencies. Check the files and their time units, or give band."
        )
    return attrs.evolve(settings, band=(round(first * step, 12), round(last * step, 12)))


def _unknowns_seen(observation: Observation, band: tuple[float, float] | None) -> tuple[str, ...]:
    """A stack may hold an unknown that this beam does not feel."""
    with located(observation.name):
        stacks = _stack_pair(observation, band)
        sample, reference = (chain_of(x) for x in stacks.both)
        terms = stacks.terms(stacks.optics(np.array(stacks.band[:1]), (sample, reference)))
        seen = {name for symbol in terms.symbols for name in symbol.names}
        names = [name for stack in stacks.both for name in unknown_names(stack) if name in seen]
        if not seen & set(unknown_names(observation.stack)):
            raise InputError("its pulse meets no unknown. Check the stack and the geometry.")
    return tuple(dict.fromkeys(names))


def _check_enough(observations: Sequence[Observation], holds: Sequence[Sequence[str]]) -> None:
    names = list(dict.fromkeys(n for s in all_stacks(observations) for n in unknown_names(s)))
    kinds = [(x.stack, x.geometry, x.reference) for x in observations]
    rows = [own for number, own in enumerate(holds) if kinds.index(kinds[number]) == number]
    # With arbitrary slopes, only the pattern of who sees what can leave a direction unseen.
    slopes = np.random.default_rng(0).uniform(1, 2, (len(rows), len(names)))
    slopes *= [[name in own for name in names] for own in rows]
    unseen = 1 - np.diag(np.linalg.pinv(slopes) @ slopes)
    if lacking := [name for name, x in zip(names, unseen, strict=True) if x > _ROUNDING]:
        count = sum(bool(set(own) & set(lacking)) for own in rows)
        raise InputError(
            f"Too few measurements: {quoted(lacking)} would take {len(lacking)} that differ in "
            f"stack or geometry, and there {'is' if count == 1 else 'are'} {count}. Add one, "
            "such as the bare substrate, another thickness or the other polarization; or give an "
            "unknown its index."
        )
