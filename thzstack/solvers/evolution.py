"""Differential evolution of many small problems side by side, as one pygad run.

A genome holds one point for each problem. Survival is decided problem by problem, because one
genome judged by a summed cost does not converge.
"""

import logging
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.solvers.progress import count_step

_LOGGER = logging.getLogger("thzstack.pygad")
_LOGGER.addHandler(logging.NullHandler())
_MAX_COST = 1e100  # stands in for NaN, which pygad refuses


def as_genes(index: Complexes) -> Floats:
    """Return complex numbers with their real and imaginary parts along a new last axis."""
    return np.stack([index.real, index.imag], axis=-1)


def as_index(genes: Floats) -> Complexes:
    """Return the complex numbers whose real and imaginary parts lie along the last axis."""
    return np.ascontiguousarray(genes).view(complex)[..., 0]


@attrs.define
class Evolution:
    """One search by differential evolution, whose methods are pygad's hooks.

    Members have the shape (members, problems, genes), and stay between ``lower`` and ``upper``.
    ``cost`` maps members to (members, problems). The run ends early once every problem's best cost
    is at most ``good_enough``. ``history`` gets the best cost, summed over the problems, at the
    start and after each generation.
    """

    cost: Callable[[Floats], Floats]
    members: Floats
    lower: Floats
    upper: Floats
    random: np.random.Generator
    good_enough: Floats | float = 0.0
    mutation_rate: float = 0.1
    history: list[float] = attrs.field(init=False, factory=list)
    _costs: Floats = attrs.field(init=False)
    _trials: tuple[Floats, Floats] = attrs.field(init=False)

    def run(self, generations: int) -> Floats:
        """Run differential evolution, and return each problem's best candidate solution.

        The search takes at most ``generations`` generations. The result is (problems, genes), where
        a gene is one real number of a solution.
        """
        import pygad

        count = len(self.members)
        self._costs = np.full(self.members.shape[:2], np.inf)
        search = pygad.GA(
            num_generations=generations,
            num_parents_mating=count,
            initial_population=self.members.reshape(count, -1),
            fitness_func=self._fitness,
            fitness_batch_size=count,
            parent_selection_type=self._select,
            crossover_type=self._cross,
            mutation_type=self._mutate,
            on_generation=self._after_generation,
            # With either above zero, pygad leaves rows out of the batch.
            keep_elitism=0,
            keep_parents=0,
            suppress_warnings=True,
            logger=_LOGGER,
        )
        # pygad's own method first turns every gene into a Python number, to look for members whose
        # fitness it knows. None is known here, and that takes as long as the model itself.
        search.cal_pop_fitness = lambda: self._fitness(search, search.population, None)
        search.run()
        return self._best()

    def _best(self) -> Floats:
        """Return the population's member of least cost for each problem, as (problems, genes)."""
        return np.asarray(self.members[self._costs.argmin(axis=0), np.arange(self._costs.shape[1])])

    def _fitness(self, _ga: Any, genomes: Floats, _rows: Any) -> Floats:
        """Return pygad's fitness of each new candidate: minus its cost, summed over problems.

        The candidates and their costs are kept for :meth:`_select`, and the best cost so far,
        summed over the problems, is appended to ``history``.
        """
        count_step()
        trials = np.array(genomes, float).reshape(self.members.shape)
        costs = np.fmin(self.cost(trials), _MAX_COST)
        self._trials = trials, costs
        self.history.append(float(np.minimum(costs, self._costs).min(axis=0).sum()))
        return np.asarray(-costs.sum(axis=1))

    def _select(self, _fitness: Any, count: int, _ga: Any) -> tuple[Floats, Any]:
        """Choose the survivors of a generation, and return them as pygad's next parents.

        Each member of the population holds a solution of many independent problems. In each
        problem, a new candidate replaces its parent if its cost is no higher. The result is all
        ``count`` members, each flattened to one row of real numbers, and their indices.
        """
        trials, costs = self._trials
        self.members = np.where((costs <= self._costs)[..., None], trials, self.members)
        self._costs = np.minimum(costs, self._costs)
        return self.members.reshape(count, -1), np.arange(count)

    def _cross(self, parents: Floats, size: tuple[int, int], _ga: Any) -> Floats:
        """Return a child x + a (x_best − x) + b (x_1 − x_2) of each x in ``parents``.

        This is the crossover of differential evolution. The factors a and b are random, from 0 to
        1, x_best is the member of least cost, and x_1 and x_2 are random members. ``size`` is the
        shape of the result.
        """
        members = parents.reshape(self.members.shape)
        first, second = (members[self.random.permutation(len(members))] for _ in range(2))
        pull, stride = self.random.random((2, *members.shape[:2], 1))
        children = members + pull * (self._best() - members) + stride * (first - second)
        return np.asarray(children.reshape(size))

    def _mutate(self, children: Floats, _ga: Any) -> Floats:
        """Return the new candidates, mutated at random and brought within their bounds.

        With the probability ``mutation_rate``, a gene (one real number of a candidate) is redrawn
        anywhere between its bounds. Any other gene that is out of bounds is put halfway between its
        parent and the bound, since pygad does not keep the bounds itself.
        """
        genes = children.reshape(self.members.shape)
        genes = np.where(genes < self.lower, (self.lower + self.members) / 2, genes)
        genes = np.where(genes > self.upper, (self.upper + self.members) / 2, genes)
        # One draw decides whether a gene mutates, and if so, where between its bounds it lands.
        chance = self.random.random(genes.shape) / max(self.mutation_rate, 1e-300)
        redrawn = self.lower + np.minimum(chance, 1) * (self.upper - self.lower)
        return np.where(chance < 1, redrawn, genes).reshape(children.shape)

    def _after_generation(self, _ga: Any) -> str | None:
        """Return "stop" to end pygad's search once the fits are good enough, or else None.

        Several independent problems are solved at once, and the lowest cost of each must be at most
        ``self.good_enough``.
        """
        best = np.minimum(self._trials[1], self._costs).min(axis=0)
        return "stop" if (best <= self.good_enough).all() else None
