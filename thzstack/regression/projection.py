"""The objective of measurements with unknowns that are free at each frequency.

Variable projection: the unknowns take their best values for every trial θ, and the Jacobian is
J⊥ = (I − P) J, where P projects onto what a change of the unknowns can do. So only measurements
beyond those that the unknowns take can tell θ.
"""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, squared_magnitude
from thzstack.experiment.changes import varies
from thzstack.experiment.experiment import Experiment
from thzstack.inversion.joint.link import Link
from thzstack.inversion.joint.seeds import State
from thzstack.preparation.trial_model import ModelAtRoots
from thzstack.sample.layer import THICKNESS
from thzstack.solvers.objective import OwnJacobian
from thzstack.uncertainty.propagation import directions_of
from thzstack.uncertainty.signal_noise import riding_covariance, riding_variances

# In repeats of simulated plates, a thickness seems to leave 0.2 to 0.5 of its effect times the
# noise unexplained, whatever that noise is. A real direction of J⊥ must exceed that.
_GATE_NOISE = 0.7
_NO_EVIDENCE = 0.01  # in χ², for a whole standard deviation of a parameter
_WIDEST = 10.0  # times its size, which stands for the standard deviation of one without a prior


def reduced_chi2(state: State, residual: Complexes) -> float:
    rows = state.spare[residual.any(axis=1)].sum()
    return float(squared_magnitude(residual).sum() / max(rows, 0.5))


@attrs.frozen(eq=False)
class Projection(OwnJacobian):
    """``start`` has the roots at or near the first trial. Only ``inside`` frequencies count."""

    experiments: Sequence[Experiment]
    start: State
    inside: Flags | bool = True
    # Each earlier trial's values, its roots, and how those follow each parameter.
    _visited: list[tuple[Floats, State, Complexes]] = attrs.field(factory=list)

    @property
    def count(self) -> float:
        spare = (self.start.spare * self.inside).sum()
        return max(2 * float(spare) / self.start.noise.oversampling, 1.0)

    def restarted(self, start: State) -> "Projection":
        return attrs.evolve(self, start=start, visited=[])

    def state_at(self, values: Floats) -> State:
        """The roots start from the nearest trial and follow at once, so they keep their branch."""
        state, start, least = self.start, self.start.roots, np.inf
        for before, visited, follow in self._visited:
            if before.size != values.size:
                continue
            if (before == values).all():
                return visited
            move = follow @ (values - before) * visited.seen
            if (size := np.abs(move / visited.equations.scale(visited.roots)).sum()) <= least:
                state, start, least = visited, visited.roots + move, size
        links = self._turned(state.links, values)
        return state if links == state.links else state.with_links(links, start)

    def changes(self, state: State, values: Floats, columns: Integers) -> Complexes:
        """Return the Jacobian of ln TF_mod at fixed roots: (frequencies, observations, columns)."""
        roots, used = state.equations.by_name(state.roots), state.equations.used
        directions = directions_of(self.parameters, values)
        jacobian = np.zeros((*used.shape, columns.size), complex)
        for link in state.links:
            at_roots = ModelAtRoots(link.model, roots)
            for column, index in enumerate(columns):
                if rates := directions[index].within(link.number):
                    derivative = at_roots.derivative(rates, directions[index].step)
                    jacobian[:, link.number, column] = np.ravel(derivative)
        return np.where(used[..., None] & np.isfinite(jacobian), jacobian, 0)

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        found = []
        for own in values:
            state = self.state_at(own)
            found.append(self.vectors(state, own, columns, self.changes(state, own, columns)))
        return np.array(found)

    def vectors(
        self, state: State, values: Floats, columns: Integers, changes: Complexes
    ) -> Floats:
        """The residual and J⊥ as real rows, given :meth:`changes`."""
        whitened = state.equations.whitening @ changes
        follow = np.zeros((*state.roots.shape, values.size), complex)
        follow[..., columns] = -state.linear.gain @ whitened
        self._visited.append((values.copy(), state, follow))
        both = state.linear.unexplained(np.dstack([state.residual, whitened]))
        vectors = _as_rows(both * np.reshape(self.inside, (-1, 1, 1)))
        fitted = np.isin(columns, self.parameters.fitted)
        own = 1 + np.flatnonzero(fitted)
        vectors[own] = self._evidence(vectors[own], values, columns[fitted], changes[..., fitted])
        return np.asarray(vectors / np.sqrt(state.noise.oversampling))

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        state, covariance = self.start, np.zeros(1)
        whitened = np.ascontiguousarray(influence[0]).view(complex)
        whitened = whitened.reshape(len(whitened), len(state.links), len(state.roots))
        follows = np.einsum("fij,pif->jpf", state.equations.whitening, whitened)
        follows *= np.sqrt(2 / state.noise.oversampling)
        for link, own in zip(state.links, follows, strict=True):
            spectra, variances = link.prepared.spectra, riding_variances(link.prepared.pair)
            for gate, variance in zip(
                (spectra.reference, spectra.sample), variances.T, strict=True
            ):
                per_field = own / np.where(link.used, gate.spectrum.conj(), 1)
                covariance = covariance + riding_covariance(
                    per_field[None], gate.spectrum, variance
                )
        return covariance

    def as_spectra(self, residual: Floats) -> Complexes:
        """The inverse of :meth:`vectors`, for one residual: (frequencies, observations)."""
        spectra = np.ascontiguousarray(residual).view(complex).reshape(len(self.start.links), -1)
        return np.asarray(spectra.T * np.sqrt(self.start.noise.oversampling / 2))

    def _evidence(
        self, slopes: Floats, values: Floats, columns: Integers, plain: Complexes
    ) -> Floats:
        """J⊥ without the directions that only noise gives it.

        The gates are made from the noisy traces, so a thickness moves each model in a way that
        holds some of its noise. Two repeats of one sample would seem to tell it by that alone.
        """
        items = [self.parameters.items[x] for x in columns]
        if not any(is_thickness := [varies(x, THICKNESS) for x in items]):
            return slopes
        limits = np.array([min(x.std, x.span) for x in items])
        scales = np.maximum(np.abs(values[columns]), [x.scale for x in items])
        sizes = np.minimum(limits, _WIDEST * scales)[:, None]
        seeming = _GATE_NOISE * _as_rows(plain * is_thickness) * sizes
        unit = np.linalg.cholesky(seeming @ seeming.T + _NO_EVIDENCE * np.eye(columns.size))
        scaled = np.linalg.solve(unit, slopes * sizes)
        directions, strengths, _ = np.linalg.svd(scaled, full_matrices=False)
        real = directions[:, strengths > 1]
        return np.asarray(unit @ real @ (real.T @ scaled) / sizes)

    def _turned(self, links: Sequence[Link], values: Floats) -> tuple[Link, ...]:
        changes = {key: float(x[0]) for key, x in self.parameters.changes(values[None]).items()}
        return tuple(
            x.with_changes(experiment.select(changes))
            for x, experiment in zip(links, self.experiments, strict=False)
        )


def _as_rows(values: Complexes) -> Floats:
    """(frequencies, observations, vectors) as real rows; whitened noise has variance 1."""
    frequencies, observations, vectors = values.shape
    rows = np.ascontiguousarray(values.T).reshape(vectors, frequencies * observations)
    return np.asarray(np.sqrt(2) * rows.view(float))
