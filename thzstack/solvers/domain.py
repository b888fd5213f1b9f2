"""The values that a user's model accepts, and their natural sizes, found by trying them.

A built-in model declares the range and the scale of each parameter. A user's class has only its
validators, and its fields may be in any unit.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Floats

#: A value may lie up to so many times its natural size from where a fit starts it.
SPAN_OVER_SCALE = 1e5
# Halvings that find the edge of the accepted values to about 1e-12 of the distance to it.
_HALVINGS = 40
# An edge is sought at these multiples of the stated value's size away from it.
_DISTANCES = 10.0 ** np.r_[-3:4, 6:37:6]
# An edge that a validator states has no more significant digits than this, as a rule.
_EDGE_DIGITS = 8
# The fraction by which another value is moved, to see whether an edge moves with it.
_NUDGE = 1e-3
# A change in a value is felt if the model's output moves by this fraction. A finite-difference
# step of 1e-8 of that change is then still clear of rounding.
_FELT = 1e-4
# It is of a natural size if the output moves by this fraction, which takes at most so many times
# the change that is felt. Beyond that the value acts in another way than near zero.
_NATURAL, _NATURAL_OVER_FELT = 0.1, 1e4
# The changes that are tried, which cover every unit from SI to atomic.
_CHANGES = np.asarray(10.0 ** np.arange(-36, 37, 2), np.float64)


@attrs.frozen(eq=False)
class Domain:
    """The sets of values with which one object, such as a user's material, can be built.

    ``stated`` are its present values, by name. ``build`` makes the object from a full set of
    values, and raises an exception if it refuses them. ``output`` gives numbers that such an object
    computes, such as its index at a few frequencies, or is None if there are none to be had.
    """

    stated: Mapping[str, float]
    build: Callable[[Mapping[str, float]], Any]
    output: Callable[[Any], Any] | None = None

    def built(self, values: Mapping[str, float]) -> Any:
        """Return the object with these of its values replaced, or None if it refuses them."""
        try:
            return self.build({**self.stated, **values})
        except Exception:  # a validator may raise anything
            return None

    def nearest(self, values: Mapping[str, float]) -> tuple[dict[str, float], Any]:
        """Return accepted values as near as possible to ``values``, and the object built from them.

        Values that are refused are drawn back along the straight line to the stated ones.
        """
        values = {name: float(value) for name, value in values.items()}
        if (built := self.built(values)) is not None:
            return values, built
        accepted = {name: self.stated[name] for name in values}
        if all(map(math.isfinite, values.values())):
            accepted = self._edge(accepted, values)[0]
        return accepted, self.build({**self.stated, **accepted})

    def bounds(self, name: str) -> tuple[float, float]:
        """Return the lowest and the highest accepted value of the parameter ``name``.

        An end is infinite if there is none, or if it depends on the other values, as where one
        frequency must lie below another. :meth:`nearest` keeps a fit within such an end.
        """
        with np.errstate(all="ignore"):
            return self._bound(name, -1), self._bound(name, 1)

    def scale(self, name: str) -> float:
        """Return a natural size for the parameter ``name``.

        That is the size of its stated value. If that is too near to zero for the output to feel
        it, it is a change that moves the output clearly, or else the least that the output feels.
        """
        size = abs(self.stated[name])
        felt = self._least_change(name, np.r_[size, _CHANGES[size < _CHANGES]], _FELT)
        if felt is None or felt == size:
            return size or 1.0
        larger = _CHANGES[(felt <= _CHANGES) & (2 * _NATURAL_OVER_FELT * felt > _CHANGES)]
        return self._least_change(name, larger, _NATURAL) or felt

    @np.errstate(all="ignore")
    def _least_change(self, name: str, changes: Floats, fraction: float) -> float | None:
        """Return the first of the ``changes`` in a value that moves the output by this fraction.

        Either direction counts. The result is None if no change does, or if there is no output.
        """
        stated, at_stated = self.stated[name], self._output_at({})
        for change in changes.tolist() if at_stated is not None else ():
            for moved in (stated + change, stated - change):
                output = self._output_at({name: moved})
                if output is not None and not np.allclose(output, at_stated, fraction, 0):
                    return float(change)
        return None

    def _output_at(self, values: Mapping[str, float]) -> Any:
        """Return the object's output with these values replaced; None if it gives no finite one."""
        if self.output is None or (built := self.built(values)) is None:
            return None
        try:
            output = np.asarray(self.output(built), complex)
        except Exception:  # such values are far from any that the user had in mind
            return None
        return output if np.isfinite(output).all() else None

    def _edge(
        self, accepted: dict[str, float], refused: dict[str, float]
    ) -> tuple[dict[str, float], dict[str, float]]:
        """Return an accepted and a refused set of values close together, between those given."""
        for _ in range(_HALVINGS):
            middle = {name: (accepted[name] + refused[name]) / 2 for name in accepted}
            if self.built(middle) is None:
                refused = middle
            else:
                accepted = middle
        return accepted, refused

    def _bound(self, name: str, direction: int) -> float:
        """Return the last accepted value of ``name``, downwards (−1) or upwards (+1)."""
        stated = inside = self.stated[name]
        for distance in (abs(stated) or 1.0) * _DISTANCES:
            outside = float(stated + direction * distance)
            if self.built({name: outside}) is None:
                break
            inside = outside
        else:
            return direction * math.inf
        inside, outside = (end[name] for end in self._edge({name: inside}, {name: outside}))
        if self._edge_moves(name, inside, outside):
            return direction * math.inf
        for rounded in (0.0, float(f"{inside:.{_EDGE_DIGITS}g}")):
            is_at_edge = abs(rounded - inside) <= abs(outside - inside)
            if is_at_edge and self.built({name: rounded}) is not None:
                return rounded
        return inside

    def _edge_moves(self, name: str, inside: float, outside: float) -> bool:
        """True if another value decides whether ``name`` may be ``inside`` or ``outside``.

        Those are an accepted and a refused value, on either side of an edge.
        """
        for other, stated in self.stated.items():
            for direction in (-1, 1) if other != name else ():
                nudged = {other: stated + direction * _NUDGE * (abs(stated) or 1.0)}
                if self.built(nudged) is None:
                    continue
                accepts = [
                    self.built(nudged | {name: end}) is not None for end in (inside, outside)
                ]
                if accepts != [True, False]:
                    return True
        return False
