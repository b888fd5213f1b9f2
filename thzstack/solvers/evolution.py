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

_LOGGER = logging.getLogger("thzstack.pygad")
_LOGGER.addHandler(logging.NullHandler())
_WORST = 1e100  # pygad refuses NaN


def as_genes(index: Complexes) -> Floats:
    return np.stack([index.real, index.imag], axis=-1)


def as_index(genes: Floats) -> Complexes:
    return np.ascontiguousarray(genes).view(complex)[..., 0]


@attrs.define
class Evolution:
    """The state behind pygad's hooks. Members have the shape (members, problems, genes).

    ``cost`` maps members to (members, problems). The run ends early once every problem's best cost
    is at most ``good_enough``.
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
        """The best member for each problem."""
        import pygad

        count = len(self.members)
        self._costs = np.full(self.members.shape[:2], np.inf)
        pygad.GA(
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
        ).run()
        return self._best()

    def _best(self) -> Floats:
        return np.asarray(self.members[self._costs.argmin(axis=0), np.arange(self._costs.shape[1])])

    def _fitness(self, _ga: Any, genomes: Floats, _rows: Any) -> Floats:
        trials = np.array(genomes, float).reshape(self.members.shape)
        costs = np.fmin(self.cost(trials), _WORST)
        self._trials = trials, costs
        self.history.append(float(np.minimum(costs, self._costs).min(axis=0).sum()))
        return np.asarray(-costs.sum(axis=1))

    def _select(self, _fitness: Any, count: int, _ga: Any) -> tuple[Floats, Any]:
        trials, costs = self._trials
        self.members = np.where((costs <= self._costs)[..., None], trials, self.members)
        self._costs = np.minimum(costs, self._costs)
        return self.members.reshape(count, -1), np.arange(count)

    def _cross(self, parents: Floats, size: tuple[int, int], _ga: Any) -> Floats:
        """x + a (x_best − x) + b (x_1 − x_2), with random a and b and two random members."""
        members = parents.reshape(self.members.shape)
        first, second = (members[self.random.permutation(len(members))] for _ in range(2))
        pull, stride = self.random.random((2, *members.shape[:2], 1))
        children = members + pull * (self._best() - members) + stride * (first - second)
        return np.asarray(children.reshape(size))

    def _mutate(self, children: Floats, _ga: Any) -> Floats:
        """Redraw a few genes anywhere, and keep the rest in bounds, which pygad does not."""
        genes = children.reshape(self.members.shape)
        genes = np.where(genes < self.lower, (self.lower + self.members) / 2, genes)
        genes = np.where(genes > self.upper, (self.upper + self.members) / 2, genes)
        chance = self.random.random(genes.shape) / max(self.mutation_rate, 1e-300)
        redrawn = self.lower + np.minimum(chance, 1) * (self.upper - self.lower)
        return np.where(chance < 1, redrawn, genes).reshape(children.shape)

    def _after_generation(self, _ga: Any) -> str | None:
        best = np.minimum(self._trials[1], self._costs).min(axis=0)
        return "stop" if (best <= self.good_enough).all() else None
