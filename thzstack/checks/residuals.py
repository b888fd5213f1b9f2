"""Checks of what a fit of parameters leaves unexplained in a trace."""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.check import EVERY_CODE, Finding, check, findings_where
from thzstack.checks.parameters import MISFIT_OF_ABSOLUTE_TOLERANCE, tolerances
from thzstack.significance import STRONG
from thzstack.uncertainty.echo_lags import MIN_LAG_STD, FittedLag
from thzstack.uncertainty.estimate import Estimate
from thzstack.warning import Details

#: Drift, wedge and focus leave about this fraction of a real sample's effect unexplained.
TOLERATED_MISFIT = 0.03
#: A model that misses more of the sample's effect is another sample's. Sensible fits of measured
#: traces miss by up to 17 %.
MAX_USABLE_MISFIT = 0.2
# A smaller misfit still matters if its error alone takes this fraction of a parameter's relative
# tolerance.
_MISFIT_OF_RELATIVE_TOLERANCE = 0.1
# A sample that changes under this fraction of its trace is told its misfit against that change too.
_WEAK_EFFECT = 0.7
# In ps. A smaller lack of delay may be a drift, or the phase of a conducting film.
_MIN_MISSING_DELAY = 0.2
# A delay matches another reference if that explains it to this fraction of the layers it holds.
_DELAY_MATCH = 0.25


@attrs.frozen(eq=False)
class FitResidual:
    """What a fit leaves of each row's trace, beyond the noise.

    ``of_trace`` is the rms residual over the trace, and ``of_effect`` over what the sample changes
    in it. ``is_noise`` marks the rows that hold no pulse at all. ``lags`` are the echoes' lags that
    the fit took up.
    """

    estimate: Estimate
    of_trace: Floats
    of_effect: Floats
    is_noise: Flags
    lags: Sequence[FittedLag] = ()


@check(
    "no-signal",
    FitResidual,
    explains=EVERY_CODE,
    text="Nothing of the sample's trace is above the noise, so the fitted values mean nothing. "
    "Check the file and the window, or average more scans.",
)
def trace_is_all_noise(residual: FitResidual) -> Iterator[Finding]:
    """Find the measurements whose sample trace holds no pulse."""
    return findings_where(residual.is_noise)


@attrs.frozen(eq=False)
class EmptyBeamTaken:
    """A transmission whose reference was not stated, and so was taken as the empty beam.

    Attributes
    ----------
    delay
        The ps by which each row's pulse follows the reference's.
    layer_delays
        By the layer's name, the ps that it adds to that delay as it was stated.
    is_contradicted
        Marks the rows that the fit misses, or meets only far from what was stated.
    """

    delay: Floats
    layer_delays: Mapping[str, float]
    is_contradicted: Flags


@check(
    "layers-too-slow",
    EmptyBeamTaken,
    level=_MIN_MISSING_DELAY,
    explains={"drift-needed", "stated-thickness-off", "echo-mismatch", "rival-minima"},
    text="No reference was stated, so it was taken as the empty beam, against which the stack "
    "delays the pulse by {expected_delay:.2f} ps. The traces show {delay:.2f} ps, so the fitted "
    "values are probably wrong. If the reference scan went through a bare substrate or an empty "
    "cell, give that as reference=Stack([...]), or in a job as [[reference_layer]]. If not, check "
    "that the beam met the sample.",
)
def reference_holds_layers(taken: EmptyBeamTaken, level: float) -> Iterator[Finding]:
    """Find transmission fits whose reference seems to hold layers, and is not empty.

    ``taken`` describes a measurement for which the empty beam was assumed as the reference. A trace
    is reported if its fit is poor or implausible, and its measured delay matches one layer or none
    instead of the whole stack. The other layers must account for over ``level`` ps of delay.
    """
    expected = sum(taken.layer_delays.values())
    alone = np.array([0.0, *taken.layer_delays.values()])
    missing = expected - alone
    matches = np.abs(taken.delay[:, None] - alone) < _DELAY_MATCH * missing
    fails = taken.is_contradicted & (matches & (missing > level)).any(axis=1)
    return findings_where(fails, delay=taken.delay, expected_delay=expected)


def _misses_text(details: Details) -> str:
    """Return the warning text for a fitted model that disagrees with the measurement.

    ``details["fraction"]`` is the misfit beyond the noise, as a fraction of the measured trace, and
    "fraction_of_effect" is the same as a fraction of what the sample changes in that trace.
    """
    of_trace, of_effect = details["fraction"], details["fraction_of_effect"]
    amount = f"by {_percentage(of_trace)} of the trace, beyond its noise"
    if _WEAK_EFFECT * of_effect > of_trace:
        share = _percentage(of_effect) if of_effect < 1 else "more than all"
        amount += f", which is {share} of what the sample does to the pulse"
    if not round(of_trace, 5):
        amount = "slightly, as a wrong index would"
    consequence = (
        "The errors were widened for this misfit, but if the stack is wrong, the values may be "
        "further off than that."
    )
    if of_effect > MAX_USABLE_MISFIT:
        consequence = (
            "So large a misfit means that the model does not describe this sample: trust neither "
            "the values nor their errors."
        )
    return (
        f"The model misses the measurement {amount}. {consequence} Look at the plot. Check the "
        "layers, their indices and bounds, the reference, the geometry and the traces' signs, or "
        "add a term to the material."
    )


def _percentage(fraction: float) -> str:
    """Return a fraction as a percentage of two significant digits, such as "0.35%" or "100%"."""
    return f"{float(f'{100 * fraction:.2g}'):g}%"


@check(
    "model-misses",
    FitResidual,
    level=TOLERATED_MISFIT,
    explains={"parameter-undetermined"},  # a poor fit determines nothing well
    text=_misses_text,
)
def model_misses_trace(residual: FitResidual, level: float) -> Iterator[Finding]:
    """Find traces that the fitted model fails to reproduce.

    A trace is reported if its residual exceeds the noise, and is over the fraction ``level`` of the
    change that the sample makes to the pulse. It is also reported if the misfit gives a parameter a
    larger error than both its tolerance and its error from noise.
    """
    estimate = residual.estimate
    is_large = (estimate.inflation > 1) & (residual.of_effect > level)
    tolerated = tolerances(estimate, _MISFIT_OF_RELATIVE_TOLERANCE, MISFIT_OF_ABSOLUTE_TOLERANCE)
    # A value that noise alone leaves loose is not the misfit's doing.
    tolerated = np.maximum(tolerated, estimate.budget.only("noise").std())
    spoils_value = (estimate.budget.only("model").std() > tolerated).any(axis=1)
    return findings_where(
        is_large | spoils_value, fraction=residual.of_trace, fraction_of_effect=residual.of_effect
    )


def _lag_text(details: Details) -> str:
    """Return the warning that a layer's echo arrives earlier or later than modelled.

    It gives the lag, and the error in the layer's thickness that would explain it.
    """
    lag = details["lag"]
    return (
        f"The echo of layer {details['layer']!r} is {1e3 * abs(lag):.0f} fs "
        f"{'late' if lag > 0 else 'early'}, as if the layer were "
        f"{abs(details['thickness_error']):.3g} um {'thicker' if lag > 0 else 'thinner'} than "
        "stated. The modelled echo was matched to it and the total errors were widened, but a "
        "wrong thickness shifts the other values. Check the thickness, or let the fit vary it."
    )


@check("echo-mismatch", FitResidual, level=STRONG, text=_lag_text)
def lagging_echo(residual: FitResidual, level: float) -> Iterator[Finding]:
    """Yield a record of each echo whose fitted delay is far from the modelled one.

    Far means by more than ``level`` standard deviations. The record holds the echo's layer, the
    difference in ps, and the error of thickness in um that would cause it.
    """
    for echo in residual.lags:
        fails = np.abs(echo.lag) > level * np.hypot(echo.std, MIN_LAG_STD)
        error = echo.lag / echo.per_um
        yield from findings_where(fails, layer=echo.layer, lag=echo.lag, thickness_error=error)
