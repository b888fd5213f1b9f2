"""The checks of a Markov chain that draws from a fit's posterior."""

from collections.abc import Iterator, Sequence

import attrs

from thzstack.arrays import Floats
from thzstack.checks.check import Finding, check, failing_rows, quoted
from thzstack.solvers.markov_chain import CONVERGED_LENGTH
from thzstack.warning import Details

# The ridge costs a value 1 on average if nothing else holds it. From this much on, it has cut off
# a tail that the data allow.
_FELT_RIDGE_COST = 0.1


@attrs.frozen(eq=False)
class SampledChain:
    """A chain of ``total_steps``, from whose last ``steps`` the draws were taken.

    For each parameter in ``names``, ``autocorrelation`` is the number of steps after which it has
    forgotten its value. ``ridge_costs`` is its mean penalty from the weak ridge that keeps a value
    finite where nothing else does.
    """

    names: Sequence[str]
    steps: int
    total_steps: int
    autocorrelation: Floats
    ridge_costs: Floats


def _unlimited_text(details: Details) -> str:
    """Return the warning that the data do not limit some parameters' posterior draws."""
    return (
        f"The data do not limit {quoted(details['parameters'])}. The draws of such a value were "
        "cut off at an arbitrary distance, so their spread means nothing, and that of other values "
        "may be too small. Give it a min and a max, or a prior, and fit again."
    )


@check("parameter-undetermined", SampledChain, level=_FELT_RIDGE_COST, text=_unlimited_text)
def unlimited_draws(chain: SampledChain, level: float) -> Iterator[Finding]:
    """Find the parameters whose posterior draws nothing limits but a weak numerical penalty.

    That penalty's mean, in −2 ln p, must exceed ``level``.
    """
    if unlimited := failing_rows(chain.ridge_costs > level):
        yield Finding(0, {"parameters": [chain.names[index] for index in unlimited]})


@check(
    "not-converged",
    SampledChain,
    level=CONVERGED_LENGTH,
    text="The draws have not converged after {steps} steps: each walker has been through only "
    "{lengths:.2g} independent values of {parameter!r}, of the {needed:g} needed. Their spread may "
    "be too small. Raise steps, or give bounds or a prior to a value that the data leave loose.",
)
def short_chain(chain: SampledChain, level: float) -> Iterator[Finding]:
    """Find a chain that is shorter than ``level`` times its longest autocorrelation time."""
    slowest = int(chain.autocorrelation.argmax())
    lengths = chain.steps / chain.autocorrelation[slowest]
    if lengths < level:
        details = {"steps": chain.total_steps, "parameter": chain.names[slowest]}
        yield Finding(0, details | {"lengths": lengths, "needed": level})
