"""The residuals' sensitivity to each uncertainty, after the echoes are matched again."""

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, squared_magnitude
from thzstack.geometry.base import angle_of
from thzstack.instrument.drift import drift_stds
from thzstack.instrument.instrument import Instrument
from thzstack.inversion.joint.link import Link
from thzstack.inversion.joint.seeds import State
from thzstack.preparation.echo_readings import readings_of
from thzstack.regression.joint_trial import JointTrial
from thzstack.solvers.parameters import Parameter, Role, Source
from thzstack.uncertainty.systematics import first_pass_model, systematics_of

_CHANCE = 3.0  # standard deviations
_LEAST_CHECK = 1e-3  # of an observation; less is rounding, or a check too weak to tell anything


def held_changes(found: JointTrial, excused: Flags) -> tuple[JointTrial, Complexes]:
    """The fit with the uncertainties that single fits show, and the changes of all its columns.

    Each is of ln TF_mod for a unit of a parameter, as (frequencies, observations, parameters).
    """
    state, parameters, projection = found.state, found.parameters, found.projection
    matching = state.plan.settings.match_echoes and not parameters.fitted.size
    rematched = beam_matched = state.links
    if matching:
        # Beside a second unknown, a drift also changes an echo in ways that no factor follows.
        rematched = tuple(
            x.with_factors(0) if x.model.terms.one_way and len(x.names) == 1 else x
            for x in state.links
        )
        # The others leave an echo alone that is not matched now, but a beam would not.
        beam_matched = tuple(x.without_late_echoes() for x in state.links)
    lags = list(_echo_lags(state, excused)) if matching else []
    is_beam = np.array([x.source.name == "beam" for x in parameters], bool)
    changes = np.zeros((*state.equations.used.shape, len(parameters)), complex)
    more, columns = [], []
    for links, own, others in (
        (rematched, ~is_beam, lags),
        (beam_matched, is_beam, _oblique_beams(state)),
    ):
        slopes = projection.changes(state, found.values, np.flatnonzero(own), links)
        both = _as_if(state, links, np.dstack([slopes, *(x for _, x in others)]))
        changes[..., own] = both[..., : own.sum()]
        columns.append(both[..., own.sum() :])
        more += [Parameter(x.name, std=1.0, role=Role.HELD, source=x) for x, _ in others]
    return found.with_parameters(parameters.extended(more)), np.dstack([changes, *columns])


def _as_if(state: State, links: Sequence[Link], changes: Complexes) -> Complexes:
    """The changes that move the roots as ``changes`` would with these other models."""
    if links is state.links or not changes.size:
        return changes
    other = attrs.evolve(state.equations, transfers=tuple(link.transfer for link in links))
    shifts = other.linear(state.roots).gain @ state.equations.whitening @ changes
    return changes + (state.equations.slopes(state.roots) - other.slopes(state.roots)) @ shifts


def _of_single(state: State, link: Link, source: str) -> Iterator[tuple[bool, Complexes]]:
    """A single fit's uncertainties of one source: whether each is stated, and its change."""
    prepared = link.prepared
    for systematic in systematics_of(
        prepared, link.single.estimate[None], first_pass_model(prepared)
    ):
        if systematic.source == source:
            change = np.zeros(state.equations.used.shape, complex)
            change[link.used, link.number] = np.nan_to_num(systematic.change)[0, link.used]
            yield systematic.stated, change


def _echo_lags(state: State, excused: Flags) -> Iterator[tuple[Source, Complexes]]:
    for link in state.links:
        if link.factors and not excused[link.number]:
            for stated, change in _of_single(state, link, "echo"):
                yield Source("echo", stated), change


def _oblique_beams(state: State) -> list[tuple[Source, Complexes]]:
    """Beams that are no parameter, in reflection or at an angle; one for each instrument."""
    beams: dict[tuple[Instrument, bool], Complexes] = {}
    for link in (
        x for x in state.links if x.stacks.sums_plane_waves or angle_of(x.stacks.geometry)
    ):
        for stated, change in _of_single(state, link, "beam"):
            key = link.prepared.settings.instrument, stated
            beams[key] = beams.get(key, 0) + change
    return [(Source("beam", stated), change) for (_, stated), change in beams.items()]


def excused_echoes(found: JointTrial) -> Flags:
    """The observations whose single fit may find an echo off, and yet nothing is wrong.

    Such a fit takes the other unknowns for exact, so their errors look to it like a wrong
    thickness. A spare measurement tests that directly; without one, the uncertainties must give the
    lags and the ripple that are seen.
    """
    state = found.state
    excused = np.array([len(link.names) > 1 for link in state.links])
    checked = is_checked(state)
    if (excused & ~checked).any() and len(state.roots) > 2:
        plain = state.with_links([link.with_factors(1) for link in state.links])
        held = found.parameters.having(Role.HELD)
        changes = found.projection.changes(plain, found.values, held)
        shifts = plain.sensitivity @ changes
        shifts *= found.parameters.column("std")[held]
        seen, expected = (squared_magnitude(np.diff(x, 2, axis=0)) for x in (plain.roots, shifts))
        # A second difference holds six times the variance of independent points.
        expected = expected.sum(axis=-1) + 6 * plain.linear.std[1:-1] ** 2
        leads = [state.plan.names.index(link.single.lead) for link in state.links]
        small = np.median(seen / expected, axis=0)[leads] < _CHANCE**2
        excused &= checked | (small & list(map(_lags_are_drift, state.links)))
    return excused


def _lags_are_drift(link: Link) -> bool:
    """What is held has taken up another scan's drift, and an echo crosses it twice more."""
    prepared = link.prepared
    delay = drift_stds(prepared.pair, prepared.drift, prepared.settings.instrument)[0].total
    return all(
        abs(x.mismatch.lag[0])
        < _CHANCE * math.hypot(x.lag_std[0], x.beam_lag[0], 2 * math.sqrt(2) * delay[0])
        for x in readings_of(prepared)
    )


def is_checked(state: State) -> Flags:
    """The observations that others could stand in for."""
    leverage = np.where(state.equations.used, state.linear.leverage, 1)
    return np.asarray(leverage.mean(axis=0) < 1 - _LEAST_CHECK)
