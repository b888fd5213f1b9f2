"""The sample is its own reference: ρ = r_p / r_s = tan ψ · exp(−iΔ)."""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.geometry.base import Geometry
from thzstack.geometry.reflection import is_bare
from thzstack.optics.fresnel import forward_root
from thzstack.optics.response import Response
from thzstack.optics.stack_optics import Optics, incidence_angle
from thzstack.warning import WarningText

#: The warning if the measurement cannot tell the sign.
SIGN_UNDETERMINED = WarningText(
    "The p trace fits as well with its sign turned over, and gives other values then. It was taken "
    "as recorded. State sign: +1 if a mirror's p pulse is upside down against its s pulse, or -1 "
    "if the two look alike.",
    "sign-undetermined",
)
#: The note if it shows that the sign is reversed.
SIGN_TURNED = "The p trace was turned over: with its recorded sign, it fits no passive sample."


@attrs.frozen
class Ellipsometry(Geometry):
    """Reflection in p over reflection in s, with no mirror.

    The measurement's reference is the s trace, and its sample is the p trace.

    Parameters
    ----------
    angle
        The angle of incidence in the front medium, in degrees from the normal.
    sign
        Of the p trace, which depends on how the detector is turned. It is +1 if a mirror's p pulse
        is upside down against its s pulse, and -1 if the two look alike. By default it is found
        from the traces.

    Examples
    --------
    >>> import thzstack as ts
    >>> geometry, stack = ts.Ellipsometry(60), ts.Stack(back=ts.Unknown())
    >>> scan = ts.simulate(stack, 3 + 1j, geometry=geometry)
    >>> steady = ts.Instrument(delay_std=0, gain_std=0)
    >>> result = ts.extract(scan, stack, (0.5, 1.5), 0.5, geometry=geometry, instrument=steady)
    >>> result.n.round(2).tolist()
    [3.0, 3.0, 3.0]
    """

    angle: float = attrs.field(converter=incidence_angle)
    sign: int | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        """Refuse normal incidence, and a p-polarised trace's sign other than ±1 or None."""
        if not self.angle:
            raise InputError(
                "At normal incidence s and p are reflected alike, whatever the sample. Give the "
                "angle, such as 60."
            )
        if self.sign not in (None, 1, -1):
            raise InputError(f"sign is +1 or -1, or is left out to be found, not {self.sign!r}.")

    def responses(self, sample: Optics, reference: Optics) -> tuple[Response, Response]:
        p, s = (sample.reflection(self.angle, polarization) for polarization in "ps")
        return -p if self.sign == -1 else p, s

    def guesses(
        self, sample: Optics, reference: Optics, transfer: Complexes, phase: Floats
    ) -> Sequence[Complexes]:
        """For a bare half-space: ε = ε_front sin²θ (1 + tan²θ ((1 − ρ) / (1 + ρ))²).

        Parameters
        ----------
        sample, reference
            The two stacks as numbers, at the same frequencies.
        transfer
            The measured ρ, with frequency on its last axis.
        phase
            Its unwrapped phase in radians, which this formula does not need.

        Returns
        -------
        sequence of numpy.ndarray
            One estimate of n + ik; none for any other stack.
        """
        if not is_bare(sample):
            return ()
        ratio, slope = transfer * (self.sign or 1), np.tan(np.radians(self.angle))
        normal = slope * (1 - ratio) / (1 + ratio)
        return [forward_root(sample.transverse(self.angle) ** 2 * (1 + normal**2))]
