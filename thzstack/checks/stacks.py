"""Checks of the stacks as they were stated, which need no traces."""

from collections.abc import Iterator

from thzstack.checks.check import Finding, check
from thzstack.checks.subjects import StatedStacks
from thzstack.optics.rays import extraordinary_fraction
from thzstack.sample.crystal import azimuth_of, extraordinary_leads, splits_pulse, unknown_rays
from thzstack.sample.multilayer import crystals_of
from thzstack.sample.named import CrystalOfUnstatedCut

# Below this fraction of the field, an error in the known ray returns over three times as large.
_MIN_RAY_FRACTION = 0.24


@check(
    "cut-assumed",
    StatedStacks,
    text="The {material} was taken to have its optic axis along the normal (z-cut or c-cut); "
    'another cut has another index. State it: material("{material}", axis="normal"), or in a '
    'job {{ material = "{material}", axis = "normal" }}, with the azimuth in degrees for an '
    'axis in the plane. Or name the ray: "{material}-o" or "{material}-e".',
)
def unstated_cut(stacks: StatedStacks) -> Iterator[Finding]:
    """Report birefringent materials chosen by name without an optic axis direction.

    A finding is yielded for each measurement and each such material in its sample or reference.
    """
    crystals = list(crystals_of(stacks.sample))
    if stacks.reference is not None:
        crystals += crystals_of(stacks.reference)
    names = [crystal.name for crystal in crystals if isinstance(crystal, CrystalOfUnstatedCut)]
    for name in dict.fromkeys(names):
        yield from (Finding(row, {"material": name}) for row in range(stacks.rows))


@check(
    "weak-ray",
    StatedStacks,
    level=_MIN_RAY_FRACTION,
    text="At an azimuth of {azimuth:g} degrees the unknown ray carries only {fraction:.1%} of the "
    "field, so any error in the known ray or in the azimuth is magnified. Turn the crystal towards "
    "{best_azimuth} degrees.",
)
def weak_ray(stacks: StatedStacks, level: float) -> Iterator[Finding]:
    """Report a birefringent crystal whose unknown index is barely probed by the pulse.

    Only crystals that split the pulse, and have one known and one unknown index, are checked. One
    is reported if the ray with the unknown index carries less than the fraction ``level`` of the
    field.
    """
    for crystal in crystals_of(stacks.sample):
        if not splits_pulse(crystal) or len(unknown_rays(crystal)) != 1:
            continue
        fraction, best_azimuth = extraordinary_fraction(azimuth_of(crystal)), 0
        if extraordinary_leads(crystal):  # then the ordinary ray is the unknown one
            fraction, best_azimuth = 1 - fraction, 90
        if fraction < level:
            details = {"azimuth": crystal.axis, "fraction": fraction, "best_azimuth": best_azimuth}
            yield from (Finding(row, details) for row in range(stacks.rows))
