"""Checks of the beam that a calibration has fitted to a known sample."""

from collections.abc import Iterator

import attrs

from thzstack.checks.check import Finding, check
from thzstack.instrument.instrument import ASSUMED_SPREAD_STD
from thzstack.significance import SIGNIFICANT

# The mean sin² of a beam of 2 degrees, which is as good as none.
_NEGLIGIBLE_SPREAD = 1e-3
# A calibration is of use if it leaves under this fraction of the beam, or of what is assumed of it.
_USEFUL_FRACTION = 0.5


@attrs.frozen
class FittedBeam:
    """A beam's fitted mean sin², or ``spread``, with its standard deviation.

    ``largest_pull`` is the number of standard deviations by which the fit had to move the mean
    delay, a thickness or an index, whichever is largest.
    """

    spread: float
    spread_std: float
    largest_pull: float


@check(
    "calibration-misfit",
    FittedBeam,
    level=SIGNIFICANT,
    text="No beam makes the sample fit its description, so the convergence that was found may be "
    "wrong. Check the sample's thickness and index, and give its thickness_std.",
)
def sample_contradicts_description(beam: FittedBeam, level: float) -> Iterator[Finding]:
    """Find a beam calibration that cannot make the sample fit its stated description.

    Either the fit had to move the delay, a thickness or an index by over ``level`` standard
    deviations, or it gave the beam's angle a mean sin² that is negative by as many.
    """
    is_negative = beam.spread < -level * beam.spread_std - _NEGLIGIBLE_SPREAD
    if beam.largest_pull > level or is_negative:
        yield Finding(0, attrs.asdict(beam))


@check(
    "calibration-vague",
    FittedBeam,
    level=_USEFUL_FRACTION,
    text="The sample says little more of the beam than is assumed anyway, so this calibration "
    "will hardly reduce your errors. Use a thicker sample, record its echo, or measure its "
    "thickness better.",
)
def vague_beam(beam: FittedBeam, level: float) -> Iterator[Finding]:
    """Report a calibration of the beam's convergence that is too uncertain to use.

    The calibration gives the mean sin² of the angles within the beam. It is reported if that mean's
    standard deviation exceeds ``level`` times the larger of the mean itself and the uncertainty
    that is assumed without a calibration.
    """
    if beam.spread_std > level * max(ASSUMED_SPREAD_STD, beam.spread):
        yield Finding(0, {"spread": beam.spread, "spread_std": beam.spread_std})
