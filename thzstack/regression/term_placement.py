"""Starting values for a model, from the permittivity found at each frequency.

A sum is linear in its background and amplitudes. So only the shapes (centres, widths and times)
are searched for: one term at a time, each where it explains most of what the others leave.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers, squared_magnitude
from thzstack.regression.free_form_starts import refined_start
from thzstack.sample.dilution import MIXING_STEP
from thzstack.sample.material_parameters import parameters_of
from thzstack.sample.materials import Material
from thzstack.sample.mixtures import Mixture, mixed
from thzstack.sample.models import (
    Additive,
    Model,
    NamedTerm,
    Parameter,
    built_in_terms,
    is_free_form,
    part_permittivity,
    permittivity_with,
    susceptibility_with,
    terms_of,
    unprefixed,
)
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.newton import ScalarEquation, damped_newton
from thzstack.solvers.objective import Objective
from thzstack.solvers.parameters import Parameter as FitParameter
from thzstack.solvers.parameters import Parameters


@attrs.frozen
class Variable(Parameter):
    """A model's parameter within the fit's bounds. ``value`` is where it starts, or stays."""

    vary: bool = True


Start = dict[str, float]
Variables = Mapping[str, Variable]

# Bounds the number of centres at which a line is tried.
_MAX_CENTRES = 400
# Trial shapes in one batch, which bounds the memory.
_SHAPES_AT_ONCE = 200
# How many volume fractions are tried for a mixture that gives none.
_FRACTION_COUNT = 7
# A trial line below the band, over its lowest frequency: its tail reaches into the band.
_CENTRE_BELOW_BAND = 0.5
# Trial lines above the band, over its highest frequency, for the same reason.
_CENTRES_ABOVE_BAND = [1.05, 1.15, 1.4, 2.0]
# The least ωτ tried, at the band's top; shorter times all look alike.
_SHORTEST_TIME = 0.03
# The greatest ωτ tried, at the band's bottom; longer times all look alike.
_LONGEST_TIME = 10
# In standard deviations of the data: no term starts at zero, where its shape could not move.
_MIN_AMPLITUDE = 1e-2
# In THz or ps: the least size of a shape's value from which its finite-difference step is taken.
_MIN_SHAPE_SCALE = 1e-2
# Of 1 + |ε|: the mixing rule is met to within this, which is ample for a start.
_MIXING_TOLERANCE = 1e-9


@attrs.frozen(eq=False)
class PermittivityCurve:
    """A permittivity, with one over its standard deviation as ``weight``."""

    frequency: Floats
    permittivity: Complexes
    weight: Floats

    def whitened(self, values: Complexes) -> Floats:
        """Divide the permittivities ``values`` by this spectrum's standard deviation.

        The result is a real array, in which real and imaginary parts alternate.
        """
        return np.ascontiguousarray(values * self.weight + 0j).view(float)

    def less(self, part: Complexes) -> "PermittivityCurve":
        """Return the spectrum with ``part`` subtracted from its permittivity."""
        return attrs.evolve(self, permittivity=self.permittivity - part)

    def cost(self, model: Model, values: Start) -> float:
        """Return χ² of the model with these values against the spectrum; ∞ if undefined."""
        residual = permittivity_with(model, self.frequency, values) - self.permittivity
        return float(np.fmin(squared_magnitude(residual * self.weight).sum(), np.inf))


def starting_values(model: Material, variables: Variables, spectrum: PermittivityCurve) -> Start:
    """Return starting values for a material model's parameters, by name.

    They are fitted to the measured permittivity in ``spectrum``. ``variables`` has each parameter's
    bounds, any value that the user gave, and whether it may vary. A given value is refined if it
    may vary. The result is empty for a material that is no dispersion model.
    """
    with np.errstate(all="ignore"):
        if is_free_form(model):
            return _free_form_start(model, variables, spectrum)
        if isinstance(model, Mixture):
            return _mixture_start(model, variables, spectrum)
        if isinstance(model, Additive):
            return _sum_start(model, variables, spectrum)
    return {}


def _free_form_start(model: Material, variables: Variables, spectrum: PermittivityCurve) -> Start:
    """Return starting values for a user's class or formula, or for a sum that holds a formula.

    The user's values are fitted to the permittivity in ``spectrum``. Any built-in terms that lack
    values are then placed on what is left, and all are fitted together.
    """
    declared = parameters_of(model)
    start = {
        name: (declared[name].value or 0.0) if variable.value is None else variable.value
        for name, variable in variables.items()
    }
    bounds = {name: (each.low, each.high) for name, each in variables.items() if each.vary}

    def residual_of(values: Mapping[str, Any]) -> Floats:
        permittivity = permittivity_with(model, spectrum.frequency, values)
        return spectrum.whitened(permittivity - spectrum.permittivity)

    terms, names = built_in_terms(model) or (None, {})
    if terms is None or all(variables[name].value is not None for name in names.values()):
        return refined_start(start, bounds, declared, residual_of)
    of_terms = {key: variables[name] for key, name in names.items()}
    of_rest = {name: ends for name, ends in bounds.items() if name not in names.values()}
    # The rest is still a little out, so the terms get a free constant that may go either way.
    lift = float(np.abs(spectrum.permittivity).mean())
    of_terms["background"] = Variable(value=lift, vary=bool(of_rest))
    for _ in range(2):
        start = refined_start(start, of_rest, declared, residual_of)
        present = {key: start[name] for key, name in names.items()}
        rest = permittivity_with(model, spectrum.frequency, start)
        rest = rest - susceptibility_with(terms, spectrum.frequency, present)
        placed = _TermSearch(terms, of_terms, spectrum.less(rest - lift)).start()
        start |= {name: placed[key] for key, name in names.items()}
    return refined_start(start, bounds, declared, residual_of)


def _trial_values(name: str, variable: Variable, frequency: Floats) -> Floats:
    """Return a grid of values to search for one parameter of a dispersion term.

    ``name`` is the parameter's name within the term, such as "centre" or "width". ``variable`` has
    its unit and its bounds, within which the grid stays. ``frequency`` holds the measured
    frequencies in THz.
    """
    low, high, step = frequency[0], frequency[-1], np.diff(frequency).min()
    if name == "centre":
        inside = np.linspace(low, high, min(frequency.size, _MAX_CENTRES))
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


def _sum_start(model: Additive, variables: Variables, spectrum: PermittivityCurve) -> Start:
    """Return starting values for a sum of dispersion terms, fitted to a permittivity.

    ``spectrum`` holds the measured permittivity. ``variables`` has each parameter's bounds, any
    value that the user gave, and whether it may vary. If the sum's background is a material with
    parameters of its own, those get starting values too.
    """
    background, frequency = model.background, spectrum.frequency
    if not isinstance(background, Material):
        return _TermSearch(model, variables, spectrum).start()
    background_variables = unprefixed("background", variables)
    rest = spectrum
    # A background that is fitted too is still a little out, and no term may be spent on that.
    # So the terms get a free constant beside them, lifted to let it go either way.
    is_fitted = any(variable.vary for variable in background_variables.values())
    lift = float(np.abs(spectrum.permittivity).mean()) if is_fitted else 0.0
    terms = attrs.evolve(model, background=None)
    with_constant = {**variables, "background": Variable(value=0.0, vary=is_fitted)}
    for _ in range(2 if is_fitted else 1):
        start = _part_start("background", background, background_variables, rest)
        known = part_permittivity("background", background, frequency, start)
        start |= _TermSearch(terms, with_constant, spectrum.less(known - lift)).start()
        rest = spectrum.less(susceptibility_with(model, frequency, start))
    del start["background"]
    return start


def _part_start(
    prefix: str, part: Material, variables: Variables, spectrum: PermittivityCurve
) -> Start:
    """Return starting values for a material within a model, such as a mixture's host.

    ``part`` is that material, and ``variables`` describes its parameters. If they all have a value,
    those values are returned. Otherwise they are fitted to the permittivity in ``spectrum``. Each
    key is ``prefix``, an underscore, and the parameter's name.
    """
    if all(variable.value is not None for variable in variables.values()):
        values = {name: variable.value or 0.0 for name, variable in variables.items()}
    else:
        values = starting_values(part, variables, spectrum)
    return {f"{prefix}_{name}": value for name, value in values.items()}


@attrs.frozen(eq=False)
class _TermSearch:
    """The search for the terms of a sum that best explain a spectrum, one term at a time.

    In its methods, ``number`` is a term's position in the sum. ``shapes`` holds the centres, widths
    and times of the terms so far, under the model's names; the amplitudes follow from those.
    """

    model: Additive
    variables: Variables
    spectrum: PermittivityCurve

    @functools.cached_property
    def terms(self) -> list[NamedTerm]:
        return terms_of(self.model)

    def start(self) -> Start:
        """Return a starting value for each parameter of each term, and for the background."""
        given = {
            name: value
            for number in range(len(self.terms))
            for name in self._shape_names(number).values()
            if (value := self.variables[name].value) is not None
        }
        shapeless = [
            number for number in range(len(self.terms)) if not self._has_shape(number, given)
        ]
        # Terms that the user has pinned down go first, so that no other takes their feature.
        shapeless.sort(key=lambda number: -self._constraint_count(number))
        shapes = given if shapeless else self._refined(given)
        for number in shapeless:
            shapes = self._refined(shapes | self._best_shape(number, shapes))
        # An early term may have taken on the work of two.
        for number in shapeless * (2 if len(self.terms) > 1 else 0):
            names = self._shape_names(number).values()
            others = {name: value for name, value in shapes.items() if name not in names}
            others |= {name: given[name] for name in names if name in given}
            again = self._refined(others | self._best_shape(number, others))
            shapes = min(shapes, again, key=self._chi2)
        return shapes | self._best_amplitudes(shapes)[0]

    def _chi2(self, shapes: Start) -> float:
        return float(np.square(self._best_amplitudes(shapes)[1]).sum())

    def _shape_names(self, number: int) -> dict[str, str]:
        """Return the names of the parameters of dispersion term ``number``, but its amplitude.

        The term's own name for each, such as "centre", maps to the whole model's name for it.
        """
        term = self.terms[number]
        return {kind: name for kind, name in term.names.items() if kind != term.amplitude}

    def _has_shape(self, number: int, shapes: Start) -> bool:
        """True if ``shapes`` gives every shape parameter of dispersion term ``number``.

        Those are all of the term's parameters except its amplitude, such as its centre and width.
        ``shapes`` holds values by name.
        """
        return all(name in shapes for name in self._shape_names(number).values())

    def _constraint_count(self, number: int) -> int:
        """Return how many parameters of dispersion term ``number`` the user gave or bounded.

        Its amplitude is not counted.
        """
        variables = [self.variables[name] for name in self._shape_names(number).values()]
        return sum(
            variable.value is not None or (variable.unit != "" and variable.high < np.inf)
            for variable in variables
        )

    def _unit_term(self, number: int, shape: Mapping[str, Floats | float]) -> Floats:
        """Return the susceptibility of dispersion term ``number`` at an amplitude of 1.

        ``shape`` has its other parameters, such as its centre and width. The result is divided by
        the data's standard deviation, with real and imaginary parts in turn.
        """
        term = self.terms[number]
        values = {kind: shape[name] for kind, name in self._shape_names(number).items()}
        unit_term = term.formula(self.spectrum.frequency, values | {term.amplitude: 1.0})
        return np.nan_to_num(self.spectrum.whitened(unit_term), posinf=0, neginf=0)

    def _best_amplitudes(self, shapes: Start) -> tuple[Start, Floats, Floats]:
        """Return the dispersion terms' best amplitudes, the residual, and the design matrix.

        ``shapes`` fixes the terms' centres, widths and times. The amplitudes, among which is the
        background, are found by non-negative least squares. The residual is in standard deviations,
        and the matrix has a column for each amplitude that may vary.
        """
        from scipy.optimize import nnls

        columns = {
            term.names[term.amplitude]: self._unit_term(number, shapes)
            for number, term in enumerate(self.terms)
            if self._has_shape(number, shapes)
        }
        columns["background"] = self.spectrum.whitened(np.ones(1, complex))
        left = self.spectrum.whitened(self.spectrum.permittivity)
        values = {}
        for name in [name for name in columns if not self.variables[name].vary]:
            values[name] = self.variables[name].value or 0.0
            left = left - values[name] * columns.pop(name)
        design = np.reshape(list(columns.values()), (-1, left.size)).T
        if columns:
            sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
            amounts = nnls(design / sizes, left, maxiter=100 * len(columns))[0]
            left = left - design @ (amounts / sizes)
            for name, value in zip(
                columns, np.maximum(amounts, _MIN_AMPLITUDE) / sizes, strict=True
            ):
                variable = self.variables[name]
                values[name] = float(np.clip(value, variable.low, variable.high))
        return values, left, design

    def _best_shape(self, number: int, shapes: Start) -> Start:
        """Return the best centre, width or time for dispersion term ``number``, by name.

        ``shapes`` holds those values for the terms that are chosen already. A grid of values is
        searched for the ones with which this term explains most of the residual that those terms
        leave.
        """
        names = self._shape_names(number)
        grids = [
            [shapes[name]]
            if name in shapes
            else _trial_values(kind, self.variables[name], self.spectrum.frequency)
            for kind, name in names.items()
        ]
        trials = np.array(list(itertools.product(*grids)))
        _, left, design = self._best_amplitudes(shapes)
        basis = np.linalg.qr(design)[0]
        gains = []
        for chunk in np.array_split(trials, -(-len(trials) // _SHAPES_AT_ONCE)):
            trial_shapes = dict(zip(names.values(), chunk.T[..., None], strict=True))
            columns = self._unit_term(number, trial_shapes)
            columns -= columns @ basis @ basis.T
            gains.append(columns @ left / np.linalg.norm(columns, axis=1))
        best = trials[np.nan_to_num(np.concatenate(gains), nan=-np.inf).argmax()]
        return dict(zip(names.values(), best.tolist(), strict=True))

    def _refined(self, shapes: Start) -> Start:
        """Return the dispersion terms' centres, widths and times, refined to minimise χ².

        ``shapes`` holds their starting values by name. The terms' amplitudes take their best values
        at every step.
        """
        free = {name: self.variables[name] for name in shapes if self.variables[name].vary}
        if not free:
            return shapes

        def with_values(values: Floats) -> Start:
            return shapes | dict(zip(free, values.tolist(), strict=True))

        parameters = [
            FitParameter(name, low=variable.low, high=variable.high, scale=_MIN_SHAPE_SCALE)
            for name, variable in free.items()
        ]
        objective = _ShapeObjective(
            Parameters(parameters),
            lambda values: self._best_amplitudes(with_values(values))[1],
            2 * self.spectrum.frequency.size,
        )
        start = np.array([[shapes[name] for name in free]])
        return with_values(levenberg_marquardt(objective, np.zeros(1, np.int64), start).values[0])


@attrs.frozen(eq=False)
class _ShapeObjective(Objective):
    """A function from one set of shape values to its whitened residual, as an objective."""

    residual_of: Callable[[Floats], Floats]
    residual_count: int

    @property
    def count(self) -> float:
        return self.residual_count

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        return np.array([self.residual_of(one_set) for one_set in values])


def _mixture_start(model: Mixture, variables: Variables, spectrum: PermittivityCurve) -> Start:
    """Return starting values for a mixture's volume fraction, host and inclusions.

    A few fractions are tried, unless ``variables`` gives one. For each, the inclusions and then the
    host are fitted so that the mixing rule gives the permittivity in ``spectrum``. The values with
    the least χ² are returned.
    """
    fraction = variables["fraction"]
    spread = np.linspace(fraction.low, fraction.high, 2 * _FRACTION_COUNT + 1)[1::2]
    starts = []
    for volume_fraction in spread.tolist() if fraction.value is None else [fraction.value]:
        start = {"fraction": volume_fraction}
        start |= _part_start("host", model.host, unprefixed("host", variables), spectrum)
        for side, other in (("inclusion", "host"), ("host", "inclusion")):
            known = part_permittivity(other, getattr(model, other), spectrum.frequency, start)
            needed = _unmixed(model, spectrum, side, known, volume_fraction)
            start |= _part_start(side, getattr(model, side), unprefixed(side, variables), needed)
        starts.append(start)
    return min(starts, key=lambda start: spectrum.cost(model, start))


def _unmixed(
    model: Mixture, spectrum: PermittivityCurve, side: str, known: Complexes, volume_fraction: float
) -> PermittivityCurve:
    """Return the permittivity of one part of a mixture, given that of the whole.

    ``spectrum`` holds the whole mixture's permittivity and its weights for a fit, and the result
    holds both for the wanted part. ``side`` names that part, "host" or "inclusion", and ``known``
    is the permittivity of the other. ``model`` supplies the mixing rule, and ``volume_fraction`` is
    that of the inclusions.
    """
    known = np.broadcast_to(known, spectrum.permittivity.shape)
    rule = _MixingRule(model, side, volume_fraction, known, spectrum.permittivity)
    needed = damped_newton(rule, np.asarray(spectrum.permittivity, complex))
    weight = np.nan_to_num(spectrum.weight * np.abs(rule.slope(needed)), posinf=0)
    return PermittivityCurve(spectrum.frequency, needed, weight)


@attrs.frozen(eq=False)
class _MixingRule(ScalarEquation):
    """The equation that a mixture has the ``target`` permittivity, in that of one ``side``."""

    model: Mixture
    side: str  # "host" or "inclusion"
    volume_fraction: float  # of the inclusions
    known: Complexes  # the permittivity of the other side
    target: Complexes

    def residual(self, unknowns: Complexes) -> Complexes:
        host, inclusion = (unknowns, self.known) if self.side == "host" else (self.known, unknowns)
        return mixed(self.model, host, inclusion, self.volume_fraction) - self.target

    def slope(self, unknowns: Complexes, residual: Complexes | None = None) -> Complexes:
        """Return the derivative of a mixture's permittivity by that of one of its parts.

        It is a forward difference at ``unknowns``, the permittivity of that part. ``residual`` is
        the equation's residual there, and is computed if it is None.
        """
        residual = self.residual(unknowns) if residual is None else residual
        step = MIXING_STEP * (1 + np.abs(unknowns))
        return np.asarray((self.residual(unknowns + step) - residual) / step)

    def select(self, where: Any) -> "_MixingRule":
        return attrs.evolve(self, known=self.known[where], target=self.target[where])

    def longest_step(self, unknowns: Complexes) -> Floats:
        return 1 + np.abs(unknowns)

    def tolerance(self, unknowns: Complexes) -> Floats:
        return np.asarray(_MIXING_TOLERANCE * (1 + np.abs(self.target)))
