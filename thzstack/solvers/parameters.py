"""The numbers that a fit varies, with their bounds, priors and ties."""

import enum
import functools
import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.solvers.declarations import UserValue
from thzstack.solvers.domain import Domain
from thzstack.solvers.expressions import Expression

#: Standard deviations beyond which a prior that is not firm is taken as wrong, and stops pulling.
CONTRADICTED = 5.0
#: A prior narrower than this fraction of its value or scale would take rounding for a misfit.
_MIN_RELATIVE_STD = 1e-12


class Role(enum.Enum):
    """How a fit treats a parameter."""

    FREE = "fitted, and reported"
    NUISANCE = "fitted under its prior, and not reported"
    HELD = "not fitted; its prior enters the errors"
    SUSPECT = "stated as exact; it enters the errors only if the residual points to it"


class Source(NamedTuple):
    """A part of an error budget. What is not ``stated`` enters the total error alone."""

    name: str
    stated: bool = True


NOISE = Source("noise")


@attrs.frozen(eq=False)
class Parameter:
    """One number that a fit may vary, with its bounds and its Gaussian prior.

    ``moves`` maps each part of the model that it changes to what one unit of it, counted from
    ``origin``, adds to that part.
    """

    name: str
    moves: Mapping[Any, float] = attrs.field(factory=dict)
    origin: float = 0.0
    value: float = attrs.Factory(lambda self: self.origin, takes_self=True)  # start; prior's mean
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    std: float = math.inf  # of the prior
    role: Role = Role.FREE
    source: Source = NOISE
    scale: float = 1.0  # a small change, from which the derivative's step is taken
    span: float = 1e6  # the error that is reported where the data say nothing; the longest step
    searched: tuple[float, float] | None = None  # where other minima may lie
    # It counts as determined while its error is under this fraction of it, or under this much.
    tolerance: tuple[float, float] = (1 / 3, 0.0)
    # A firm prior stays Gaussian however far the data pull. Any other lets go at CONTRADICTED.
    has_firm_prior: bool = False
    acts_by_square: bool = False  # whether the model is nearer to linear in its square
    user_value: UserValue | None = None  # if a user's class decides which values it may take

    def __attrs_post_init__(self) -> None:
        """Widen a prior that is too narrow for double precision, such as one of 1e-200."""
        narrowest = _MIN_RELATIVE_STD * float(np.fmax(abs(self.value), self.scale))
        if 0 < self.std < narrowest:
            object.__setattr__(self, "std", narrowest)


class Tie(NamedTuple):
    """A parameter that is not fitted, but computed from others by a formula."""

    parameter: Parameter
    formula: Expression


@attrs.frozen(eq=False)
class Parameters:
    """All the parameters of a fit, with the ties among them.

    Arrays of values have the shape (sets, parameters), in the order of ``items``.
    """

    items: Sequence[Parameter]
    ties: tuple[Tie, ...] = ()  # each after those that it needs
    #: Groups (terms, parameters) whose rows may be swapped; the first column orders them.
    exchangeable: tuple[Integers, ...] = ()

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)

    @functools.cached_property
    def names(self) -> list[str]:
        return [item.name for item in self]

    @functools.cached_property
    def _table(self) -> dict[str, Floats]:
        fields = ("value", "low", "high", "std", "scale", "span", "acts_by_square")
        return {name: np.array([getattr(item, name) for item in self], float) for name in fields}

    def column(self, field: str) -> Floats:
        """Return one attribute of every parameter, as an array.

        ``field`` is "value", "low", "high", "std", "scale", "span" or "acts_by_square".
        """
        return self._table[field]

    def having(self, *roles: Role) -> Integers:
        """Return the indices of the parameters that have any of these roles."""
        return np.flatnonzero([item.role in roles for item in self])

    @functools.cached_property
    def fitted(self) -> Integers:
        """The indices of the parameters that the fit varies."""
        return self.having(Role.FREE, Role.NUISANCE)

    def changed(self, indices: Iterable[int], **fields: Any) -> "Parameters":
        """Return a copy in which the parameters at ``indices`` have these new fields."""
        items = list(self.items)
        for index in indices:
            items[index] = attrs.evolve(items[index], **fields)
        return attrs.evolve(self, items=items)

    def extended(self, more: Iterable[Parameter]) -> "Parameters":
        return attrs.evolve(self, items=(*self.items, *more))

    def restricted(self, columns: Integers, targets: Collection[Any]) -> "Parameters":
        """Return the parameters at the indices ``columns``, which then move only ``targets``.

        ``targets`` are keys of quantities in the model, such as one layer's thickness. A tie is
        kept if all that its formula needs is kept.
        """

        def moving_targets_only(item: Parameter) -> Parameter:
            moves = {target: item.moves[target] for target in targets if target in item.moves}
            return attrs.evolve(item, moves=moves)

        items = [moving_targets_only(self.items[column]) for column in columns]
        names, ties = {item.name for item in items}, []
        for parameter, formula in self.ties:
            if names.issuperset(formula.names):
                ties.append(Tie(moving_targets_only(parameter), formula))
                names.add(parameter.name)
        return Parameters(items, tuple(ties))

    def clipped(self, values: Floats) -> Floats:
        """Return ``values`` (..., parameters) within the bounds, and as users' classes accept."""
        values = np.clip(values, self.column("low"), self.column("high"))
        for domain, columns in self._domains.items():
            for one_set in np.atleast_2d(values):
                completed = self.completed(one_set[None])[0]
                accepted, _ = domain.nearest({name: completed[at] for name, at in columns.items()})
                for name, column in columns.items():
                    if column < len(self):  # a tied value follows the others
                        one_set[column] = accepted[name]
        return values

    @functools.cached_property
    def _domains(self) -> dict[Domain, dict[str, int]]:
        """For each object of a user's class, the index of each of its values, by its own name."""
        domains: dict[Domain, dict[str, int]] = {}
        for column, item in enumerate(self.with_tied):
            if item.user_value:
                domains.setdefault(item.user_value.domain, {})[item.user_value.name] = column
        return domains

    def ordered(self, values: Floats) -> Floats:
        """Return the parameter values with interchangeable groups sorted into rising order.

        Two Lorentz lines, say, can swap all their parameters and give the same model. Sorting them
        by their first parameter gives each minimum one form. ``values`` is (sets, parameters).
        """
        values = values.copy()
        for group in self.exchangeable:
            order = values[:, group[:, 0]].argsort(axis=1, kind="stable")
            values[:, group] = np.take_along_axis(values[:, group], order[..., None], axis=1)
        return values

    @property
    def with_tied(self) -> list[Parameter]:
        """The parameters, followed by the tied ones, which formulas compute from the others."""
        return [*self.items, *(tie.parameter for tie in self.ties)]

    def completed(self, values: Floats) -> Floats:
        """Return ``values`` (sets, parameters) with a further column for each tied parameter.

        A tied parameter is computed from the others by a formula, and is clipped to its bounds.
        """
        if not self.ties:
            return values
        named = dict(zip(self.names, values.T, strict=True))
        tied = []
        for parameter, formula in self.ties:
            value = np.clip(formula(named), parameter.low, parameter.high)
            tied.append(np.broadcast_to(value, len(values)))
            named[parameter.name] = tied[-1]
        return np.column_stack([values, *tied])

    def changes(self, values: Floats) -> dict[Any, Floats]:
        """Return how these parameter values change each quantity in the model.

        ``values`` is (sets, parameters). Each key identifies a quantity, such as one layer's
        thickness, and maps to the amount added to its original value, as (sets,). Parameters that
        formulas compute from the others count too. Unchanged quantities are left out.
        """
        changes: dict[Hashable, Floats] = {}
        for item, column in zip(self.with_tied, self.completed(values).T, strict=True):
            shift = column - item.origin
            if shift.any():
                for target, weight in item.moves.items():
                    changes[target] = changes.get(target, 0.0) + weight * shift
        return changes

    def reach(self, targets: Iterable[Any]) -> Flags:
        """Mark the fit parameters that change any of the model quantities in ``targets``.

        Each target is a key that identifies a quantity, such as one layer's thickness. A parameter
        also counts if it acts through another parameter that a formula computes from it.
        """
        wanted = set(targets)
        needed_by_ties: set[str] = set()
        for parameter, formula in reversed(self.ties):
            if parameter.name in needed_by_ties or wanted & parameter.moves.keys():
                needed_by_ties.update(formula.names)
        # Only the user's parameters have names of their own: each scan's drift is "the delay".
        return np.array(
            [bool(wanted & item.moves.keys()) or item.name in needed_by_ties for item in self], bool
        )

    def pulls(self, values: Floats) -> Floats:
        """Return by how many standard deviations each value lies from its prior's mean."""
        return np.asarray((values - self.column("value")) / self.column("std"))

    @functools.cached_property
    def has_firm_prior(self) -> Flags:
        """True for each parameter whose Gaussian prior applies however far the fit strays.

        Any other prior is discounted as mistaken once the value lies more than about 5 standard
        deviations from its mean.
        """
        return np.array([item.has_firm_prior for item in self], bool)

    def prior_costs(self, values: Floats) -> Floats:
        """Return −2 ln p of each value's prior, as (sets, parameters)."""
        pulls = self.pulls(values)
        return np.where(self.has_firm_prior, pulls**2, prior_cost(pulls))

    def prior_weights(self, values: Floats) -> Floats:
        """Return the probability that each parameter's Gaussian prior is not a mistake.

        It falls from 1 to 0 as the value moves past about 5 standard deviations from the prior's
        mean, but stays 1 for a prior that is marked as firm. ``values`` and the result are (sets,
        parameters).
        """
        return np.where(self.has_firm_prior, 1.0, prior_weight(self.pulls(values)))


def prior_cost(pulls: Floats) -> Floats:
    """Return −2 ln p of a Gaussian prior that allows for being a mistake.

    With z = ``pulls``, the number of standard deviations from the prior's mean,

      p ∝ exp(−z²/2) + exp(−c²/2),

    where c is ``CONTRADICTED`` (5). The result is about z² near the mean, and levels off at c².
    """
    floor = -(CONTRADICTED**2) / 2
    return np.asarray(2 * (np.logaddexp(0, floor) - np.logaddexp(-(pulls**2) / 2, floor)))


def prior_weight(pulls: Floats) -> Floats:
    """Return the probability that each Gaussian prior is valid and not a mistake.

    ``pulls`` is how many standard deviations each parameter lies from its prior's mean. The result
    is 1 near the mean, and falls to 0 around ``CONTRADICTED`` (5) standard deviations. It weights
    the prior in a Gauss-Newton step.
    """
    return np.asarray(0.5 * (1 + np.tanh((CONTRADICTED**2 - pulls**2) / 4)))
