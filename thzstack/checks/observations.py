"""Checks of whether the observations of a joint fit agree with one another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, true_runs
from thzstack.checks.check import Finding, check, frequency_details, quoted
from thzstack.checks.curves import MIN_UNSURE_POINTS
from thzstack.warning import Details


class Reconciliation(NamedTuple):
    """A ``thickness`` in um of a ``layer``, in some ``observations``, at which all agree."""

    layer: str
    observations: Sequence[str]
    thickness: float
    stated: float


@attrs.frozen
class Disagreement:
    """What a joint fit found out about observations that miss one another beyond their errors.

    Attributes
    ----------
    suspects
        The observations, each of which could be at fault alone.
    fraction, chi_square
        The largest rms residual over its sample's effect, and the reduced χ².
    reconciliations
        The single thicknesses that would each explain it.
    pulled
        The nuisance that lies furthest from its prior, and by how many standard deviations.
    """

    suspects: Sequence[str]
    fraction: float
    chi_square: float
    reconciliations: Sequence[Reconciliation] = ()
    pulled: tuple[str, float] | None = None


def difference_phrase(fraction: float, chi_square: float) -> str:
    """Return in words by how much measurements differ: in percent, and over their noise.

    ``fraction`` is their relative difference, and ``chi_square`` its reduced χ².
    """
    percent = float(f"{100 * fraction:.2g}")
    return f"{percent:g} %, which is {np.sqrt(chi_square):.1f} times their noise"


def _disagreement_text(details: Details) -> str:
    """Return the text of the warning that a joint fit's measurements disagree.

    It names the measurements most likely at fault, and the likeliest cause.
    """
    suspects = details["suspects"]
    if len(suspects) == 1:
        who = f"Measurement {suspects[0]!r} disagrees with the other measurements"
    elif suspects:
        who = f"The measurements disagree, and the fault may lie in any of {quoted(suspects)}"
    else:
        who = "The measurements disagree"
    options = [
        f"{layer} in {quoted(observations)} were {thickness:.4g} um thick and not {stated:g}"
        for layer, observations, thickness, stated in details["reconciliations"]
    ]
    if options:
        cause = (
            f"They would agree if {', or if '.join(options)}. Check that, give the layer a "
            "thickness_std, or have it fitted by naming it in thicknesses."
        )
    elif details["pulled"]:
        name, pull = details["pulled"]
        cause = (
            f"Even to come close, {name} would have to be {abs(pull):.1f} standard deviations "
            "from what is stated. Check the stacks, state a larger uncertainty, or fit the drift."
        )
    else:
        cause = (
            f"They differ by {difference_phrase(details['fraction'], details['chi_square'])}. "
            "Check each stack and geometry, and that unknowns of one name are the same material."
        )
    return f"{who}, so the result is a compromise that may be wrong. {cause}"


@check("observations-disagree", Disagreement, text=_disagreement_text)
def disagreement(subject: Disagreement) -> Iterator[Finding]:
    """Yield one finding, which reports that the measurements of a joint fit disagree.

    ``subject`` has the details for the warning. Nothing is tested here: the test needs further
    fits, and has already been made in ``regression/agreement.py``.
    """
    yield Finding(0, attrs.asdict(subject, recurse=False))


@attrs.frozen(eq=False)
class MovedPhase:
    """Where an ``observation``'s phase was ``moved`` by 2πm, and where it alone was ``sure``."""

    observation: str
    frequency: Floats
    moved: Flags
    sure: Flags


MOVED_PHASE_TEXT = (
    "{observation}: its phase was moved by whole turns at {frequencies}, to agree with the other "
    "measurements."
)


@check(
    "branch-in-doubt",
    MovedPhase,
    level=MIN_UNSURE_POINTS,
    text=MOVED_PHASE_TEXT + " Alone it seemed sure of another branch, with another n, so a stack "
    "may be wrong. Check the thicknesses.",
)
def sure_phase_was_moved(phase: MovedPhase, level: float) -> Iterator[Finding]:
    """Find a phase that seemed reliably unwrapped, but that a joint fit moved by 2πm.

    It is reported if the other measurements overruled it at ``level`` or more consecutive
    frequencies.
    """
    if (np.diff(true_runs(phase.moved & phase.sure)) >= level).any():
        details = frequency_details(phase.frequency, phase.moved)
        yield Finding(0, {"observation": phase.observation, **details})
