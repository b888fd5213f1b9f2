"""Starting values for a model, from the permittivity found at each frequency.

A sum is linear in its background and amplitudes. So only the shapes (centres, widths and times)
are searched for: one term at a time, each where it explains most of what the others leave.
"""

import functools
import itertools
from collections.abc import Mapping

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.sample.materials import Material
from thzstack.sample.mixtures import Mixture, mixed
from thzstack.sample.models import (
    Additive,
    Model,
    NamedTerm,
    Parameter,
    part_permittivity,
    permittivity_with,
    susceptibility_with,
    terms_of,
    unprefixed,
)


@attrs.frozen
class Variable(Parameter):
    """A model's parameter within the fit's bounds. ``value`` is where it starts, or stays."""

    vary: bool = True


Start = dict[str, float]
Variables = Mapping[str, Variable]

# Bounds the number of places at which a line is tried.
_MOST_CENTRES = 400
# Trial shapes in one batch, which bounds the memory.
_SHAPES_AT_ONCE = 200
# How many volume fractions are tried for a mixture that gives none.
_FRACTIONS = 7
# A trial line below the band, over its lowest frequency: its tail reaches into the band.
_CENTRE_BELOW_BAND = 0.5
# Trial lines above the band, over its highest frequency, for the same reason.
_CENTRES_ABOVE_BAND = [1.05, 1.15, 1.4, 2.0]
# The least ωτ tried, at the band's top; shorter times all look alike.
_SHORTEST_TIME = 0.03
# The greatest ωτ tried, at the band's bottom; longer times all look alike.
_LONGEST_TIME = 10
# In standard deviations of the data: no term starts at zero, where its shape could not move.
_LEAST_AMPLITUDE = 1e-2


@attrs.frozen(eq=False)
class Spectrum:
    """A permittivity, with one over its standard deviation as ``weight``."""

    frequency: Floats
    permittivity: Complexes
    weight: Floats

    def whitened(self, values: Complexes) -> Floats:
        """Real and imaginary parts side by side."""
        return np.ascontiguousarray(values * self.weight + 0j).view(float)

    def less(self, part: Complexes) -> "Spectrum":
        return attrs.evolve(self, permittivity=self.permittivity - part)

    def cost(self, model: Model, values: Start) -> float:
        residual = permittivity_with(model, self.frequency, values) - self.permittivity
        return float(np.fmin(squared_magnitude(residual * self.weight).sum(), np.inf))


def starting_values(model: Material, variables: Variables, spectrum: Spectrum) -> Start:
    """A value for each of the model's parameters. Those that were given are refined."""
    with np.errstate(all="ignore"):
        if isinstance(model, Mixture):
            return _mixture_start(model, variables, spectrum)
        if isinstance(model, Additive):
            return _sum_start(model, variables, spectrum)
    return {}


def _grid(name: str, variable: Variable, frequency: Floats) -> Floats:
    """The values worth trying for a parameter that sets a term's shape."""
    low, high, step = frequency[0], frequency[-1], np.diff(frequency).min()
    if name == "centre":
        inside = np.linspace(low, high, min(frequency.size, _MOST_CENTRES))
        grid = np.r_[_CENTRE_BELOW_BAND * low, inside, high * np.array(_CENTRES_ABOVE_BAND)]
    elif name == "width":
        grid = np.geomspace(step, 2 * high, 9)
    elif variable.unit == "ps":
        grid = np.geomspace(_SHORTEST_TIME / high, _LONGEST_TIME / low, 24) / (2 * np.pi)
    else:
        grid = np.linspace(variable.low, variable.high, 15)[1::2]
    if np.isfinite(variable.high):
        grid = np.r_[grid, np.linspace(variable.low, variable.high, 7)[1:-1]]
    return np.unique(np.clip(grid, variable.low, variable.high))


def _sum_start(model: Additive, variables: Variables, spectrum: Spectrum) -> Start:
    background, frequency = model.background, spectrum.frequency
    if not isinstance(background, Material):
        return _Sum(model, variables, spectrum).start()
    own, rest = unprefixed("background", variables), spectrum
    # A background that is fitted too is still a little out, and no term may be spent on that.
    # So the terms get a free constant beside them, lifted to let it go either way.
    is_fitted = any(variable.vary for variable in own.values())
    lift = float(np.abs(spectrum.permittivity).mean()) if is_fitted else 0.0
    terms = attrs.evolve(model, background=None)
    with_constant = {**variables, "background": Variable(value=0.0, vary=is_fitted)}
    for _ in range(2 if is_fitted else 1):
        start = _part_start("background", background, own, rest)
        known = part_permittivity("background", background, frequency, start)
        start |= _Sum(terms, with_constant, spectrum.less(known - lift)).start()
        rest = spectrum.less(susceptibility_with(model, frequency, start))
    del start["background"]
    return start


def _part_start(prefix: str, part: Material, variables: Variables, spectrum: Spectrum) -> Start:
    if all(variable.value is not None for variable in variables.values()):
        values = {name: variable.value or 0.0 for name, variable in variables.items()}
    else:
        values = starting_values(part, variables, spectrum)
    return {f"{prefix}_{name}": value for name, value in values.items()}


@attrs.frozen(eq=False)
class _Sum:
    """``shapes`` are the values so far of all but the amplitudes, for the terms placed so far."""

    model: Additive
    variables: Variables
    spectrum: Spectrum

    @functools.cached_property
    def terms(self) -> list[NamedTerm]:
        return terms_of(self.model)

    def start(self) -> Start:
        given = {
            name: value
            for place in range(len(self.terms))
            for name in self._shape_names(place).values()
            if (value := self.variables[name].value) is not None
        }
        unplaced = [p for p in range(len(self.terms)) if not self._is_placed(p, given)]
        # Terms that the user has pinned down go first, so that no other takes their place.
        unplaced.sort(key=lambda place: -self._constraint_count(place))
        shapes = given if unplaced else self._refined(given)
        for place in unplaced:
            shapes = self._refined(shapes | self._best_shape(place, shapes))
        # An early term may have taken on the work of two.
        for place in unplaced * (2 if len(self.terms) > 1 else 0):
            own = self._shape_names(place).values()
            others = {name: x for name, x in shapes.items() if name not in own}
            others |= {name: given[name] for name in own if name in given}
            again = self._refined(others | self._best_shape(place, others))
            shapes = min(shapes, again, key=lambda x: np.square(self._linear(x)[1]).sum())
        return shapes | self._linear(shapes)[0]

    def _shape_names(self, place: int) -> dict[str, str]:
        term = self.terms[place]
        return {own: name for own, name in term.names.items() if own != term.amplitude}

    def _is_placed(self, place: int, shapes: Start) -> bool:
        return all(name in shapes for name in self._shape_names(place).values())

    def _constraint_count(self, place: int) -> int:
        variables = [self.variables[name] for name in self._shape_names(place).values()]
        return sum(x.value is not None or (x.unit != "" and x.high < np.inf) for x in variables)

    def _column(self, place: int, shape: Mapping[str, Floats | float]) -> Floats:
        term = self.terms[place]
        values = {own: shape[name] for own, name in self._shape_names(place).items()}
        unit_term = term.formula(self.spectrum.frequency, values | {term.amplitude: 1.0})
        return np.nan_to_num(self.spectrum.whitened(unit_term), posinf=0, neginf=0)

    def _linear(self, shapes: Start) -> tuple[Start, Floats, Floats]:
        """The best amplitudes, the residual that they leave, and the free ones' columns."""
        from scipy.optimize import nnls

        columns = {
            term.names[term.amplitude]: self._column(place, shapes)
            for place, term in enumerate(self.terms)
            if self._is_placed(place, shapes)
        }
        columns["background"] = self.spectrum.whitened(np.ones(1, complex))
        left, values = self.spectrum.whitened(self.spectrum.permittivity), {}
        for name in [name for name in columns if not self.variables[name].vary]:
            values[name] = self.variables[name].value or 0.0
            left = left - values[name] * columns.pop(name)
        design = np.reshape(list(columns.values()), (-1, left.size)).T
        if columns:
            sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
            amounts = nnls(design / sizes, left, maxiter=100 * len(columns))[0]
            left = left - design @ (amounts / sizes)
            for name, value in zip(
                columns, np.maximum(amounts, _LEAST_AMPLITUDE) / sizes, strict=True
            ):
                variable = self.variables[name]
                values[name] = float(np.clip(value, variable.low, variable.high))
        return values, left, design

    def _best_shape(self, place: int, shapes: Start) -> Start:
        own = self._shape_names(place)
        grids = [
            [shapes[name]]
            if name in shapes
            else _grid(kind, self.variables[name], self.spectrum.frequency)
            for kind, name in own.items()
        ]
        trials = np.array(list(itertools.product(*grids)))
        _, left, design = self._linear(shapes)
        basis, gains = np.linalg.qr(design)[0], []
        for chunk in np.array_split(trials, -(-len(trials) // _SHAPES_AT_ONCE)):
            columns = self._column(place, dict(zip(own.values(), chunk.T[..., None], strict=True)))
            columns -= columns @ basis @ basis.T
            gains.append(columns @ left / np.linalg.norm(columns, axis=1))
        best = trials[np.nan_to_num(np.concatenate(gains), nan=-np.inf).argmax()]
        return dict(zip(own.values(), best.tolist(), strict=True))

    def _refined(self, shapes: Start) -> Start:
        from scipy.optimize import least_squares

        free = [name for name in shapes if self.variables[name].vary]
        if not free:
            return shapes

        def moved(values: Floats) -> Start:
            return shapes | dict(zip(free, values.tolist(), strict=True))

        first = np.array([shapes[name] for name in free])
        found = least_squares(
            lambda values: self._linear(moved(values))[1],
            first,
            bounds=np.transpose([(self.variables[x].low, self.variables[x].high) for x in free]),
            x_scale=np.maximum(np.abs(first), 1e-2),
            ftol=1e-4,
            max_nfev=30,
        )
        return moved(found.x)


def _mixture_start(model: Mixture, variables: Variables, spectrum: Spectrum) -> Start:
    """For a few fractions, what each part would have to be; the best of these."""
    fraction = variables["fraction"]
    spread = np.linspace(fraction.low, fraction.high, 2 * _FRACTIONS + 1)[1::2]
    starts = []
    for share in spread.tolist() if fraction.value is None else [fraction.value]:
        start = {"fraction": share}
        start |= _part_start("host", model.host, unprefixed("host", variables), spectrum)
        for side, other in (("inclusion", "host"), ("host", "inclusion")):
            known = part_permittivity(other, getattr(model, other), spectrum.frequency, start)
            own = _unmixed(model, spectrum, side, known, share)
            start |= _part_start(side, getattr(model, side), unprefixed(side, variables), own)
        starts.append(start)
    return min(starts, key=lambda start: spectrum.cost(model, start))


def _unmixed(
    model: Mixture, spectrum: Spectrum, side: str, known: Complexes, share: float
) -> Spectrum:
    """The permittivity that one side needs, by Newton's method on the mixing rule."""

    def mixture(own: Complexes) -> Complexes:
        host, inclusion = (own, known) if side == "host" else (known, own)
        return mixed(model, host, inclusion, share)

    own = spectrum.permittivity
    for _ in range(30):
        nudge = 1e-6 * (1 + np.abs(own))
        slope = (mixture(own + nudge) - mixture(own)) / nudge
        step = np.nan_to_num((mixture(own) - spectrum.permittivity) / slope, posinf=0, neginf=0)
        own = own - step / np.maximum(1, np.abs(step) / (1 + np.abs(own)))
    weight = np.nan_to_num(spectrum.weight * np.abs(slope), posinf=0)
    return Spectrum(spectrum.frequency, own, weight)
