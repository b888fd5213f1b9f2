"""Formulas of several indices, any of which may be known or unknown, as factors of a chain."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.optics.rays import Ray
from thzstack.optics.terms import Symbol, Terms

#: A function of Snell's invariant n sin θ and then of some indices.
IndexFormula = Callable[..., Complexes]

# A symbol holds its formula by name, so that equal factors are one symbol in every process.
_FORMULAS: dict[str, IndexFormula] = {}


def formula(function: IndexFormula) -> IndexFormula:
    """Return the function, after listing it by name so that :func:`formula_terms` can take it."""
    assert function.__name__ not in _FORMULAS
    _FORMULAS[function.__name__] = function
    return function


def formula_terms(
    function: IndexFormula, frequency: Floats, transverse: Floats, rays: Sequence[Ray]
) -> Terms:
    """Return ``function(transverse, *indices)`` as a factor of the transfer function.

    The indices are those of the ``rays``, at ``frequency`` in THz. If all are known, the formula is
    evaluated now. Otherwise the result holds a placeholder, which is evaluated during the fit.
    """
    known = [ray.value for ray in rays if ray.value is not None]
    if len(known) == len(rays):
        return Terms.single(function(transverse, *known))
    names = tuple(ray.name for ray in rays if ray.value is None)
    pattern = "".join("?" if ray.value is None else "=" for ray in rays)
    data = *known, transverse, function.__name__, pattern
    symbol = Symbol.of(_formula_of_unknowns, *data, names=names)
    return Terms.single(np.ones(frequency.shape, complex), symbol)


def _formula_of_unknowns(*arguments: Any) -> Complexes:
    """Return the value of a formula of several indices, some of which are being fitted.

    The arguments come as a ``Symbol`` passes them: the unknown indices, the known indices, n sin θ,
    the formula's name in ``_FORMULAS``, and a pattern. The pattern gives the order in which the
    formula takes the indices, with "?" for each unknown and "=" for each known one.
    """
    *values, transverse, name, pattern = arguments
    count = pattern.count("?")
    unknown = iter(values[:count])
    known = iter(values[count:])
    indices = [next(unknown if mark == "?" else known) for mark in pattern]
    return _FORMULAS[name](transverse, *indices)
