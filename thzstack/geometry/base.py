"""The abstract set-up: which beams are recorded as the sample trace and the reference trace."""

import abc
import functools
from collections.abc import Mapping, Sequence

import attrs

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.response import Factor, Response, as_response
from thzstack.optics.stack_optics import Optics, as_thick_as
from thzstack.solvers.declarations import (
    Component,
    Declaration,
    Increments,
    Quantity,
    by_name,
    declared_by_user,
    increments_to,
    stated_values,
    with_fields_increased,
)
from thzstack.solvers.domain import Domain
from thzstack.solvers.user_fields import float_fields, is_users, with_fields

#: The angle of incidence.
ANGLE = Quantity("angle", Component.GEOMETRY, "degrees", "angle", is_batched=False)
_MAX_ANGLE = 89.0  # degrees; nothing enters at grazing incidence
_ANGLE_REACH = 10.0  # degrees by which a stated angle may be out
_FIELD_REACH = 0.4  # the fraction by which a field of a user's class may be out, as a thickness may


@attrs.frozen(eq=False)
class Recording:
    """One measurement as arrays, for :meth:`Geometry.correction`.

    Attributes
    ----------
    reference, sample
        Each trace as (time in ps, field), with its baseline removed.
    transfer
        The sample's spectrum over the reference's, on an even grid where both are clear of noise.
    noise
        The standard deviation of ``transfer`` over its magnitude.
    """

    reference: tuple[Floats, Floats]
    sample: tuple[Floats, Floats]
    transfer: Complexes
    noise: Floats


@attrs.frozen(kw_only=True)
class Correction:
    """A delay and a gain of the sample trace that the instrument caused, and not the sample.

    Parameters
    ----------
    delay, delay_std
        How many ps late the sample trace is, and one standard deviation of that, which enters the
        error bars.
    gain
        The factor by which the sample trace is too strong.
    offset, offset_std
        The same delay and standard deviation in um, where they stand for a misplaced mirror.
    note
        A sentence for the result's ``notes``.
    warning
        A sentence, with its remedy, for the result's ``warnings``.
    """

    delay: float = 0.0
    delay_std: float = 0.0
    gain: float = 1.0
    offset: float = 0.0
    offset_std: float = 0.0
    note: str = ""
    warning: str = ""


class Geometry(abc.ABC):
    """How the pulse meets the stack. A subclass writes one method, :meth:`responses`.

    If the beam is oblique, a subclass also has an attribute ``angle`` in degrees, from which the
    layers' round trips are worked out. If it is an attrs class, :func:`fit_model` can free any of
    its float fields, as ``"geometry.gap"``.
    """

    @abc.abstractmethod
    def responses(
        self, sample: Optics, reference: Optics
    ) -> tuple[Response | Factor, Response | Factor]:
        """The sample trace's and the reference trace's fields, each over the incident field.

        Build them from ``sample.transmission(...)``, ``reference.reflection(...)`` and the like,
        with ``*``, ``/``, ``+``, ``-``, whole powers and ``delayed``; a plain number will do too.
        Fields go as exp(-iωt), so a delay is a positive phase, and r_p has the sign of the `tmm`
        package. Both beams must start and end at the same planes. An extraction calls this once,
        not once for each trial index.

        Parameters
        ----------
        sample, reference
            The two stacks as numbers, at the same frequencies.

        Returns
        -------
        tuple
            The sample trace's :class:`Response`, then the reference trace's. Either may be a number
            or an array over frequency.
        """

    def guesses(
        self, sample: Optics, reference: Optics, transfer: Complexes, phase: Floats
    ) -> Sequence[Complexes]:
        """Closed-form estimates of the unknown, to seed the fit.

        Parameters
        ----------
        sample, reference
            The two stacks as numbers, at the same frequencies.
        transfer
            The measured transfer function, with frequency on its last axis.
        phase
            Its unwrapped phase in radians.

        Returns
        -------
        sequence of numpy.ndarray
            Estimates of n + ik, the likeliest first, each shaped like ``transfer``. With none, the
            best constant index seeds the fit.
        """
        return ()

    def correction(self, sample: Optics, reference: Optics, recording: Recording) -> Correction:
        """What to take out of the sample trace before fitting, such as a drift between scans.

        It is asked for only while :attr:`corrects` is true.

        Parameters
        ----------
        sample, reference
            The two stacks as numbers, at the same frequencies.
        recording
            The two traces and their transfer function.

        Returns
        -------
        Correction
            The delay and gain to take out; by default none.
        """
        return Correction()

    @property
    def corrects(self) -> bool:
        """Whether this geometry corrects the sample trace before fitting, as for a drift.

        By default that is so if a subclass overrides :meth:`correction`.
        """
        return type(self).correction is not Geometry.correction

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The numbers that a fit may change, by name: the angle, if that is an attrs field."""
        kind: type = type(self)
        if not (attrs.has(kind) and ANGLE.name in attrs.fields_dict(kind)):
            return {}
        stated = angle_of(self)
        angle = Declaration(
            ANGLE,
            stated,
            low=0.0,
            high=_MAX_ANGLE,
            scale=10.0,
            span=90.0,
            searched=(max(stated - _ANGLE_REACH, 0), min(stated + _ANGLE_REACH, _MAX_ANGLE)),
            tolerance=(0.0, _ANGLE_REACH),
        )
        return by_name(angle)

    def _changed(self, increments: Increments) -> "Geometry":
        """Return a copy with each increment added to the parameter of its name, such as angle."""
        return with_fields_increased(self, increments)


def geometry_parameters(geometry: Geometry) -> dict[str, Declaration]:
    """Return a geometry's parameters by name: the built-in ones, then a user's float fields."""
    inherited = geometry._parameters
    if not is_users(type(geometry)):
        return inherited
    added = []
    for name, value in float_fields(geometry).items():
        if name not in inherited:
            quantity = Quantity(name, Component.GEOMETRY, is_batched=False)
            reach = _FIELD_REACH * abs(value)
            searched = (value - reach, value + reach) if reach else None
            added.append(Declaration(quantity, value, searched=searched))
    return declared_by_user(_domain_of(geometry), inherited, added)


def _domain_of(geometry: Geometry) -> Domain:
    """Return the values of its parameters that a geometry of a user's class accepts."""
    inherited = stated_values(geometry._parameters)
    return Domain(float_fields(geometry) | inherited, functools.partial(_with_values, geometry))


def _with_values(geometry: Geometry, values: Mapping[str, float]) -> Geometry:
    """Return a copy of a user's geometry with these values of all its parameters."""
    increments = increments_to(geometry._parameters, values)
    added = {name: value for name, value in values.items() if name not in geometry._parameters}
    changed = geometry._changed(increments) if increments else geometry
    return with_fields(changed, added) if added else changed


def changed_geometry(geometry: Geometry, increments: Increments) -> Geometry:
    """Return the geometry with each increment added to the parameter of its name.

    Each increment is one number. If all are zero, the geometry itself is returned. A user's class
    gets the nearest values that it accepts.
    """
    nonzero = {name: amount for name, amount in increments.items() if amount}
    if not nonzero:
        return geometry
    if not is_users(type(geometry)):
        return geometry._changed(nonzero)
    domain = _domain_of(geometry)
    values = {name: value + nonzero.get(name, 0.0) for name, value in domain.stated.items()}
    changed: Geometry = domain.nearest(values)[1]
    return changed


def responses_of(
    geometry: Geometry, sample: Optics, reference: Optics
) -> tuple[Response, Response]:
    """Return the modelled E_sample / E_incident and E_reference / E_incident.

    ``sample`` and ``reference`` hold the two stacks' optical properties over frequency. InputError
    is raised if a user-defined geometry does not return exactly two responses.
    """
    if is_users(type(geometry)):
        reference = as_thick_as(reference, sample)
        # Its beam cannot be turned to other angles, and so cannot be summed over plane waves.
        if is_users(type(geometry).responses):
            sample = attrs.evolve(sample, defocuses_reflections=True)
            reference = attrs.evolve(reference, defocuses_reflections=True)
    both = geometry.responses(sample, reference)
    if not isinstance(both, tuple | list) or len(both) != 2:
        raise InputError(
            f"{type(geometry).__name__}.responses must return two responses: "
            "the sample trace's, then the reference trace's."
        )
    return as_response(both[0], sample.frequency), as_response(both[1], sample.frequency)


def angle_of(geometry: Geometry) -> float:
    """Return a geometry's angle of incidence in degrees; zero if it has none."""
    return float(getattr(geometry, "angle", 0.0))
