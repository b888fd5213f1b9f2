"""The pulse returns from the stack: TF = r_sample / r_reference, with any offset as a delay."""

from collections.abc import Sequence
from typing import Literal, Protocol, runtime_checkable

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.display import with_error
from thzstack.errors import InputError
from thzstack.geometry.alignment import front_echo_drifts
from thzstack.geometry.base import Correction, Geometry, Recording
from thzstack.geometry.mirror_offset import causal_delay
from thzstack.optics.drift import drift_log
from thzstack.optics.fresnel import half_space_indices
from thzstack.optics.media import crystal_of, magnetism_of, permeability_of
from thzstack.optics.response import Response
from thzstack.optics.stack_optics import Optics, incidence_angle, polarization_name
from thzstack.solvers.declarations import (
    Component,
    Declaration,
    Increments,
    Quantity,
    by_name,
    with_fields_increased,
)
from thzstack.units import LIGHT_SPEED, length
from thzstack.warning import WarningText

# Beyond this uncertainty in um, an estimated offset spoils k about as much as none would.
_USEFUL_OFFSET_STD = 0.7

#: How far the reference's face lay behind the sample's.
OFFSET = Quantity("offset", Component.GEOMETRY, "um", "delay", multiplies_trace=True)


@runtime_checkable
class _HasIndex(Protocol):
    """A material, which this folder lies too low to import."""

    def index(self, frequency: Floats) -> Complexes: ...


def _mirror(value: bool | complex | _HasIndex) -> bool | complex | _HasIndex:
    """Check the user's ``mirror`` setting, and return it in a standard type.

    It is True for a perfect mirror, False for none, or the mirror's material or complex index n +
    ik. An index must be finite and over 1 in magnitude, with neither n nor k negative. Anything
    else, including a birefringent crystal, raises InputError.
    """
    if hasattr(value, "extraordinary"):
        raise InputError("A mirror has one index. For a crystal, give a reference stack instead.")
    if hasattr(value, "permeability"):
        raise InputError("A mirror has one index. For a magnetic one, give a reference stack.")
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | float | complex):
        if np.isfinite(value) and abs(value) > 1 and min(value.real, value.imag) >= 0:
            return complex(value)
    elif isinstance(value, _HasIndex) and not isinstance(value, Sequence):
        return value
    raise InputError(
        f"mirror is true for a perfect one, false for none, or the mirror's index n + ik or "
        f"Material, not {value!r}."
    )


class _Unstated(float):
    """The default offset: zero, unless the traces plainly show another."""

    IS_STORED = False  # or a saved result would come back with a stated zero


def _offset(value: float | str) -> float | Literal["estimate"]:
    """Return a mirror's offset in um, or "estimate" if it is to be found from the traces.

    The default of zero keeps its own type, which tells it from a zero that the user stated.
    """
    if isinstance(value, _Unstated):
        return value
    estimate = isinstance(value, str) and value.strip().casefold() == "estimate"
    return "estimate" if estimate else length(value)


def _offset_text(offset: float | str) -> str:
    """Return the repr of a mirror's offset, or "<not stated>" if the user left it out.

    It serves the repr that attrs writes for a user's subclass of :class:`Reflection`.
    """
    return "<not stated>" if isinstance(offset, _Unstated) else repr(offset)


@attrs.frozen(repr=False)
class Reflection(Geometry):
    """Reflection from the sample, against a mirror or against the stack without the unknown.

    Parameters
    ----------
    angle
        The angle of incidence in the front medium, in degrees from the normal.
    polarization
        ``"s"`` or ``"p"``.
    mirror
        True for a perfect mirror at the front face, or the mirror's index or :class:`Material`.
        False takes the reference stack instead: a bare prism, say, or a bare window.
    offset
        How far the reference's face lay behind the sample's, in um or as text with a unit.
        ``"estimate"`` finds it from the traces. If it is left out, an offset from a mirror is found
        and used wherever the traces plainly show one.
    offset_std
        The standard deviation of a stated offset, in um or as text with a unit. It enters the error
        bars.
    align
        For a sample behind a window: take the drift in time and strength between the two scans from
        the echo of the window's front face, which both hold.

    Examples
    --------
    >>> import thzstack as ts
    >>> geometry = ts.Reflection(angle=30, mirror=True)
    >>> stack = ts.Stack(back=ts.Unknown())
    >>> scan = ts.simulate(stack, 2 + 0.1j, geometry=geometry)
    >>> steady = ts.Instrument(delay_std=0, gain_std=0)
    >>> result = ts.extract(scan, stack, (0.5, 1.5), 0.5, geometry=geometry, instrument=steady)
    >>> result.n.round(2).tolist()
    [2.0, 2.0, 2.0]
    """

    angle: float = attrs.field(default=0.0, converter=incidence_angle)
    polarization: str = attrs.field(default="s", converter=polarization_name)
    mirror: bool | complex | _HasIndex = attrs.field(default=False, converter=_mirror)
    offset: float | Literal["estimate"] = attrs.field(
        default=_Unstated(), converter=_offset, repr=_offset_text, kw_only=True
    )
    offset_std: float = attrs.field(default=0.0, converter=length, kw_only=True)
    align: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        """Refuse settings for the offset and the alignment that contradict each other."""
        if not isinstance(self.align, bool):
            raise InputError(f"align is true or false, not {self.align!r}.")
        if self.offset_std < 0:
            raise InputError(f"offset_std must be zero or more, not {self.offset_std:g}.")
        if self.align and (self.mirror is not False or self.offset or self.offset_std):
            raise InputError(
                "align takes the drift from a window's own echo, so it needs the bare window as "
                "the reference. Leave out mirror and offset, or leave out align."
            )
        if self.offset == "estimate" and self.offset_std:
            raise InputError(
                "An estimated offset brings its own uncertainty. Leave out offset_std."
            )

    def __repr__(self) -> str:
        """Return the call that makes this geometry, without an offset that was left out.

        Showing ``offset=0`` would state an offset, which means something else.
        """
        fields = attrs.asdict(self, recurse=False)
        shown = [
            f"{name}={value!r}"
            for name, value in fields.items()
            if not isinstance(value, _Unstated)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def responses(self, sample: Optics, reference: Optics) -> tuple[Response, Response | float]:
        """Return the sample's reflection, moved by any stated offset, and the reference's.

        Parameters
        ----------
        sample, reference
            The two stacks as numbers, at the same frequencies.

        Returns
        -------
        tuple
            The sample trace's :class:`Response`, then the reference trace's, which is a number
            for a perfect mirror.
        """
        returned = sample.reflection(self.angle, self.polarization)
        returned = returned.delayed(-stated_offset(self) * self._delay_per_um(sample))
        return returned, self._reference_response(sample, reference)

    def guesses(
        self, sample: Optics, reference: Optics, transfer: Complexes, phase: Floats
    ) -> Sequence[Complexes]:
        """Fresnel's formula, inverted, for a bare half-space.

        Parameters
        ----------
        sample, reference
            The two stacks as numbers, at the same frequencies.
        transfer
            The measured transfer function, with frequency on its last axis.
        phase
            Its unwrapped phase in radians, which this formula does not need.

        Returns
        -------
        sequence of numpy.ndarray
            One estimate of n + ik, or two for oblique p polarization; none for any other stack.
        """
        if not is_bare(sample):
            return ()
        lead = np.exp(drift_log(sample.frequency, stated_offset(self) * self._delay_per_um(sample)))
        return half_space_indices(
            transfer * lead * self._reference_values(sample, reference),
            sample.front,
            sample.transverse(self.angle),
            self.polarization == "p",
        )

    @property
    def corrects(self) -> bool:
        return self.align or self.offset == "estimate" or self.offset_std > 0

    def correction(self, sample: Optics, reference: Optics, recording: Recording) -> Correction:
        """Return the drift that ``align`` finds, or the delay and uncertainty of the offset.

        Parameters
        ----------
        sample, reference
            The two stacks as numbers, at the same frequencies.
        recording
            The two traces and their transfer function.

        Returns
        -------
        Correction
            The delay and gain to take out. An offset is estimated here only for a bare half-space.
        """
        if self.align:
            time, field = recording.sample
            traces = time, field[None]
            return front_echo_drifts(sample, self.angle, recording.reference, traces)[0]
        if self.offset != "estimate":
            return Correction(delay_std=self.offset_std * self._delay_per_um(sample))
        if not is_bare(sample):  # that takes the gated model: see preparation/offset.py
            return Correction()
        return self._causal_correction(sample, reference, recording)

    def _causal_correction(
        self, sample: Optics, reference: Optics, recording: Recording
    ) -> Correction:
        """Return the correction for the mirror's offset that makes a reflection causal.

        The sample is a half-space without layers, and ``recording`` has its measured transfer
        function and noise. The correction holds the offset in um and the delay in ps, with their
        errors. It carries a note, or a warning if the offset is too uncertain to be of use.
        """
        per_um = self._delay_per_um(sample)
        delay, delay_std = causal_delay(
            sample.frequency,
            recording.transfer * self._reference_values(sample, reference),
            recording.noise,
            sample.front,
            sample.transverse(self.angle),
            self.polarization == "p",
        )
        offset, offset_std = -delay / per_um, delay_std / per_um
        correction = Correction(
            delay=delay, delay_std=delay_std, offset=offset, offset_std=offset_std
        )
        described = with_error(offset, offset_std, "um", signed=True)
        if offset_std <= _USEFUL_OFFSET_STD:
            note = f"Causality puts the mirror's offset at {described}."
            return attrs.evolve(correction, note=note)
        warning = WarningText(
            f"The data cannot fix the mirror's offset: causality gives {described}, and the error "
            "bars carry that uncertainty. Measure the offset and state it, or record a wider band.",
            "offset-undetermined",
            {"offset": offset, "offset_std": offset_std},
        )
        return attrs.evolve(correction, warning=warning)

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The numbers that a fit may change, by name: the angle and the mirror's offset."""
        offset = Declaration(
            OFFSET,
            stated_offset(self),
            std=self.offset_std,
            scale=10.0,
            span=1e3,
            tolerance=(0.1, 15.0),
        )
        return super()._parameters | by_name(offset)

    def _changed(self, increments: Increments) -> Geometry:
        """Return a copy with the increments, by name, added to the angle and the offset.

        A changed offset counts as one that the user stated, and turns ``align`` off.
        """
        others = dict(increments)
        moved = self
        if OFFSET.name in others:
            offset = stated_offset(self) + others.pop(OFFSET.name)
            moved = attrs.evolve(self, offset=offset, align=False)
        return with_fields_increased(moved, others)

    def _reference_response(self, sample: Optics, reference: Optics) -> Response | float:
        """Return the reflection coefficient of the reference: a mirror or a stack.

        A perfect mirror gives 1 in p polarization and -1 in s. A mirror of a given material is
        modelled at the frequencies and behind the front medium of ``sample``. Without a mirror the
        stack ``reference`` is used, and an InputError is raised if it reflects nothing.
        """
        if self.mirror is True:
            return 1.0 if self.polarization == "p" else -1.0
        if self.mirror is not False:
            index = (
                self.mirror.index(sample.frequency)
                if isinstance(self.mirror, _HasIndex)
                else self.mirror
            )
            reference = sample.bare(np.asarray(index, complex))
        elif _reflects_nothing(reference):
            raise InputError(
                "Without the unknown this stack reflects nothing, so it cannot be the reference. "
                "Set mirror to true if the reference was a mirror."
            )
        return reference.reflection(self.angle, self.polarization)

    def _reference_values(self, sample: Optics, reference: Optics) -> Complexes | float:
        """Return the reflection coefficient of the reference: a mirror or a stack.

        It is one number for a perfect mirror, and otherwise one for each frequency. A mirror lies
        behind the front medium of the stack ``sample``. Without a mirror, the stack ``reference``
        is used.
        """
        response = self._reference_response(sample, reference)
        return response.values() if isinstance(response, Response) else response

    def _delay_per_um(self, sample: Optics) -> float:
        """Return the delay in ps for each um between the sample's and the mirror's planes.

        It is 2 n cos θ / c, where n is the mean real index of the medium in front of the sample and
        θ is the angle of incidence.
        """
        return float(2 * sample.front.real.mean() * np.cos(np.radians(self.angle)) / LIGHT_SPEED)


def stated_offset(geometry: Reflection) -> float:
    """Return the offset in um that the user gave between the mirror and the sample.

    It is zero if the offset was left out or is to be estimated.
    """
    return 0.0 if geometry.offset == "estimate" else geometry.offset


def is_offset_stated(geometry: Reflection) -> bool:
    """True if the user gave a reflection's offset, as a number or by its uncertainty."""
    is_open = geometry.offset == "estimate" or isinstance(geometry.offset, _Unstated)
    return not is_open or geometry.offset_std > 0


def is_bare(sample: Optics) -> bool:
    """True if the stack is only an unknown half-space, with no layer or sheet before it.

    Fresnel's formulas can then be inverted in closed form, so neither medium may be magnetic.
    """
    if len(sample.media) != 2 or any(map(magnetism_of, sample.media)):
        return False
    return sample.media[1].index is None and not sample.media[0].has_sheet


def _reflects_nothing(optics: Optics) -> bool:
    """True if every medium of the stack is like the front, with no sheet and no crystal."""
    return all(
        not (medium.has_sheet or crystal_of(medium))
        and np.array_equal(np.asarray(medium.index), optics.front)
        and np.all(permeability_of(medium) == permeability_of(optics.media[0]))
        for medium in optics.media
    )
