"""From a plan to its roots, with every thickness and drift as stated."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.inversion.joint.branches import Branches, settle
from thzstack.inversion.joint.link import Link
from thzstack.inversion.joint.noise import JointNoise
from thzstack.inversion.joint.plan import Plan
from thzstack.inversion.joint.singles import (
    Estimates,
    Single,
    bridged,
    fit_beside,
    in_sequence,
    single_fit,
)
from thzstack.optics.fresnel import wavenumber
from thzstack.roots.simultaneous import Equations, Linear, solve
from thzstack.sample.multilayer import unknown_names
from thzstack.sample.unknowns import thickness_of
from thzstack.solvers.evolution import Evolution

# The search for constants: its size for each unknown, and the frequencies that it looks at.
_MEMBERS, _GENERATIONS, _MOST_FREQUENCIES = 60, 60, 40
# It takes n up to the first of these, and up to the second in a film that is thin enough to let
# light through a metal: one whose n times its thickness is under the third, in um.
_HIGHEST_N, _HIGHEST_METAL_N, _METAL_PATH = 12.0, 500.0, 300.0
_HIGHEST_K_OVER_N = 2.5
_HIGHEST_ADMITTANCE = 100.0  # Z0 σ of a sheet that lets a few percent through
# In ln TF: what dispersion leaves of any constant's fit.
_FLOOR = 0.05


@attrs.frozen(eq=False)
class State:
    """The observations' models, and the roots (frequencies, unknowns) that fit them."""

    plan: Plan
    links: tuple[Link, ...]
    noise: JointNoise
    equations: Equations
    roots: Complexes

    @functools.cached_property
    def linear(self) -> Linear:
        return self.equations.linear(self.roots)

    @functools.cached_property
    def residual(self) -> Complexes:
        return self.equations.residual(self.roots)

    @functools.cached_property
    def spare(self) -> Floats:
        """The complex degrees of freedom at each frequency: measurements less unknowns."""
        return np.rint((self.equations.used - self.linear.leverage) @ np.ones(len(self.links)))

    @functools.cached_property
    def sensitivity(self) -> Complexes:
        """A change δ of ln TF_mod moves the roots by -sensitivity @ δ."""
        return self.linear.gain @ self.equations.whitening

    @property
    def seen(self) -> Flags:
        """Where the signal is far enough above the noise for a root to be meaningful."""
        return np.asarray(self.linear.std < 1 + np.abs(self.roots))

    @property
    def estimates(self) -> dict[str, Complexes]:
        columns = zip(self.plan.names, self.roots.T, self.seen.T, strict=True)
        return {name: bridged(self.plan.frequency, root, seen) for name, root, seen in columns}

    def with_links(self, links: Sequence[Link], start: Complexes | None = None) -> "State":
        """Other models of the same measurements, and the nearest roots that fit them."""
        equations = attrs.evolve(self.equations, transfers=tuple(x.transfer for x in links))
        roots = equations.descend(self.roots if start is None else start)
        return State(self.plan, tuple(links), self.noise, equations, roots)

    def retimed(self) -> "State":
        """With the gates timed by the roots."""
        good = np.asarray(self.seen.all(axis=1))
        return self.with_links([link.timed(self.estimates, good) for link in self.links])


@attrs.frozen(eq=False)
class Solved:
    state: State
    branches: Branches
    history: Floats


def solve_plan(plan: Plan, *, matched: bool) -> Solved:
    """Without ``matched``, echoes stay as modelled, since they tell thicknesses and drift."""
    singles, estimates = in_sequence(plan)
    if rest := [number for number in range(len(plan.holds)) if number not in singles]:
        rough = singles | {number: _as_one_material(plan, number, estimates) for number in rest}
        estimates = _with_constants(plan, rough, estimates)
        singles |= {number: fit_beside(plan, number, estimates) for number in rest}
        # The cuts and gates of those single fits rest on constants, so they are made once more.
        estimates = _solved(_state(plan, singles, estimates, matched)).state.estimates
        singles |= {number: fit_beside(plan, number, estimates) for number in rest}
    return _solved(_state(plan, singles, estimates, matched))


def _state(plan: Plan, singles: dict[int, Single], estimates: Estimates, matched: bool) -> State:
    links = [Link.of(plan, number, singles[number], estimates) for number in sorted(singles)]
    links = links if matched else [link.unmatched() for link in links]
    noise = JointNoise.of(links, plan.observations)
    seed = np.transpose([estimates[name] for name in plan.names])
    return State(plan, tuple(links), noise, _equations_of(plan, links, noise), seed)


def _equations_of(plan: Plan, links: Sequence[Link], noise: JointNoise) -> Equations:
    """Return the observations as simultaneous equations in the unknowns, at each frequency."""
    used = np.transpose([link.used for link in links])
    distance = [max(link.distance(name) for link in links) for name in plan.names]
    with np.errstate(divide="ignore"):
        spacing = 2 * np.pi / np.outer(wavenumber(plan.frequency), distance)
    return Equations(
        plan.frequency,
        plan.names,
        tuple(tuple(map(plan.names.index, link.names)) for link in links),
        tuple(link.transfer for link in links),
        np.transpose([link.target for link in links]),
        used,
        np.array([link.tells_branch for link in links]),
        noise.variance,
        noise.whitening(used),
        spacing,
        np.array([name in plan.sheets for name in plan.names]),
    )


def _solved(state: State) -> Solved:
    branches = settle(state.equations, state.links, state.roots)
    target = state.equations.target + 2j * np.pi * branches.added
    equations = attrs.evolve(state.equations, target=target)
    roots, history = solve(equations, branches.seed, state.plan.settings.fitter)
    state = attrs.evolve(state, equations=equations, roots=roots)
    # A single fit on the wrong branch has timed its gates wrongly too.
    return Solved(state.retimed() if branches.added.any() else state, branches, history)


def _as_one_material(plan: Plan, number: int, estimates: Estimates) -> Single:
    """The fit in which all indices without an estimate are the same, and such sheets absent."""
    own = [x for x in unknown_names(plan.observations[number].stack) if x in plan.holds[number]]
    lacking = [name for name in own if name not in estimates] or own
    leads = [name for name in lacking if name not in plan.sheets] or lacking[:1]
    return single_fit(plan, number, leads, estimates, matching=False)


def _with_constants(
    plan: Plan, singles: dict[int, Single], known: Estimates
) -> dict[str, Complexes]:
    """For unknowns that no observation holds alone: the constants that fit the whole band best."""
    lacking = [name for name in plan.names if name not in known]
    rough = {
        name: next(singles[x].estimate for x in singles if name in plan.holds[x])
        for name in lacking
    }
    state = _state(plan, singles, {**known, **rough}, matched=True)
    some = slice(None, None, -(-plan.frequency.size // _MOST_FREQUENCIES))
    equations, places = state.equations.select(some), [plan.names.index(x) for x in lacking]
    is_sheet = equations.is_sheet[places]
    thickest = np.array(
        [max(thickness_of(x.stack, name) for x in plan.observations) for name in lacking]
    )
    highest = np.clip(
        _METAL_PATH / np.where(thickest > 0, thickest, np.inf), _HIGHEST_N, _HIGHEST_METAL_N
    )

    def constants(genes: Floats) -> Complexes:
        """Two genes from 0 to 1 for each unknown, with small losses the likeliest."""
        size, loss = genes[..., ::2], genes[..., 1::2]
        index = highest**size * (1 + 1j * _HIGHEST_K_OVER_N * loss**4)
        return np.where(is_sheet, 1j * ((1 + _HIGHEST_ADMITTANCE) ** size - 1), index)

    def cost(genes: Floats) -> Floats:
        roots = np.repeat(state.roots[None, some], len(genes), axis=0)
        roots[..., places] = constants(genes)
        # The logarithm keeps a line, which no constant can follow, from deciding.
        return np.asarray(
            np.log1p(equations.rough_cost(equations.log_ratio(roots), _FLOOR)).sum(axis=1)[:, None]
        )

    random = np.random.default_rng(getattr(plan.settings.fitter, "seed", 0))
    members = random.random((_MEMBERS * len(lacking), 1, 2 * len(lacking)))
    middle = np.clip(np.median(state.roots[:, places].real, axis=0), 1, highest)
    members[0, 0] = np.column_stack([np.log(middle) / np.log(highest), 0 * middle]).ravel()
    best = Evolution(cost, members, np.zeros(1), np.ones(1), random).run(_GENERATIONS)
    found = zip(lacking, constants(best)[0], strict=True)
    return {**known, **{name: np.full(plan.frequency.size, x) for name, x in found}}
