"""The drift between two scans, from the echo of a window's front face, which both hold.

The delay τ and the gain g minimise Σ [E_sample(t) − g E_reference(t − τ)]² over that echo.
"""

from typing import Any

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzstack.arrays import Flags, Floats
from thzstack.errors import InputError
from thzstack.geometry.base import Correction
from thzstack.optics.stack_optics import Optics
from thzstack.optics.terms import travel_time
from thzstack.solvers.newton import ScalarEquation, damped_newton
from thzstack.warning import WarningText

# In ps: the front face's echo must be over before the sample's begins.
_MIN_SEPARATION = 3.0
# The fraction of the echo that a delay and a gain may leave unexplained. Beyond it, the two echoes
# differ by more than a drift.
_MAX_MISFIT = 0.1
# Fewer points of the echo cannot fix a delay and a gain.
_MIN_ECHO_POINTS = 8
# The stretch that is compared stops short of halfway to the sample's echo.
_SEPARATION_OVER_HALF_WIDTH = 2.5
# In ps either side of the echo's peak; a longer stretch adds mostly noise.
_MAX_HALF_WIDTH = 4.0
# In ps: keeps the shifted stretch clear of the start of the reference's scan.
_START_MARGIN = 0.2
# How many ps either side of the peaks' lag are tried before the fit: half a usual period, so that
# no other lobe is met.
_DELAY_SEARCH = 0.5
# The first echo begins where the field passes this fraction of the trace's peak, which lies above
# noise and pre-pulses.
_ARRIVAL_LEVEL = 0.15
# That echo's own peak is sought within this many ps of its beginning, which is a usual pulse's
# period.
_RISE_TIME = 1.0
# Gauss-Newton steps from the nearest whole time step, each of which doubles the digits.
_MAX_ALIGNING_STEPS = 3
#: In ps: an error in a delay that is far under any drift or jitter.
NEGLIGIBLE_DELAY = 1e-6
_ECHOES_DIFFER = Correction(
    warning=WarningText(
        "The front face's echo differs in shape between the two scans, so no drift was taken "
        "out. Check that both scans hold that echo, or leave out align.",
        "front-echo-differs",
    )
)


def front_echo_drifts(
    sample: Optics, angle: float, reference: tuple[Floats, Floats], traces: tuple[Floats, Floats]
) -> list[Correction]:
    """Return each sample trace's drift in delay and gain, from a window's front-face echo.

    That echo has not met the sample, so the reference's is fitted to it. ``reference`` is (times in
    ps, field), and ``traces`` is (times in ps, fields), with fields of shape (traces, times).
    ``angle`` is that of incidence, in degrees. A trace whose echo has another shape gets a warning
    in place of a drift. Raises InputError if the window is too thin for the echoes of its two faces
    to be told apart.
    """
    from scipy.interpolate import make_interp_spline

    separation = _window_round_trip(sample, angle)
    if separation < _MIN_SEPARATION:
        raise InputError(
            f"align needs a window whose two echoes lie {_MIN_SEPARATION:g} ps or more apart, "
            f"but the known layers before the unknown give {separation:.2g} ps. Leave out align."
        )
    time, field = reference
    trace_time, fields = traces
    reference_arrival = _first_arrivals(time, field[None])[0]
    arrivals = _first_arrivals(trace_time, fields)
    delays = arrivals - reference_arrival

    half_width = min(separation / _SEPARATION_OVER_HALF_WIDTH, _MAX_HALF_WIDTH)
    step = float(np.median(np.diff(trace_time)))
    reach = int(half_width / step)
    points = trace_time.searchsorted(arrivals)[:, None] + np.arange(-reach, reach + 1)
    inside = (points >= 0) & (points < trace_time.size)
    points = np.clip(points, 0, trace_time.size - 1)
    inside &= trace_time[points] - delays[:, None] > time[0] + _START_MARGIN
    peak = np.abs(field[np.abs(time - reference_arrival) < half_width]).max() + 1e-300
    match = _EchoMatch(
        reference=make_interp_spline(time, field / peak, k=5),
        time_step=step,
        times=trace_time[points],
        echoes=np.take_along_axis(fields, points, axis=1) * inside / peak,
        inside=inside,
    )
    return match.corrections(
        damped_newton(match, match.best_whole_lag(delays), _MAX_ALIGNING_STEPS)
    )


@attrs.frozen(eq=False)
class _EchoMatch(ScalarEquation):
    """The equation that the delayed reference is not late against each row's echo.

    Its root is the row's least-squares delay in ps. The gain is linear, so it is eliminated by
    variable projection. The fields are (rows, points).
    """

    reference: Any  # a spline of the reference's field over time
    time_step: float
    times: Floats
    echoes: Floats  # zero where not ``inside``
    inside: Flags  # the points that both scans hold

    def delayed(self, delays: Floats, derivative: int = 0) -> Floats:
        """Return the reference's field, delayed by ``delays`` ps, at the times of each echo.

        With ``derivative`` = 1 it is the field's derivative by time. The result is (traces,
        points), and is zero where the two scans do not overlap.
        """
        times = np.clip(self.times - delays[:, None], self.reference.t[0], self.reference.t[-1])
        return np.asarray(self.reference(times, derivative) * self.inside)

    def best_whole_lag(self, delays: Floats) -> Floats:
        """Return ``delays`` in ps, each corrected by a whole number of time steps.

        The correction maximises the correlation between the delayed reference and that trace's
        echo. It is needed because the given delays come from the peaks of the two, which may lie on
        different lobes of the pulse.
        """
        count = self.echoes.shape[1]
        longest = max(min(round(_DELAY_SEARCH / self.time_step), count // 2 - 1), 0)
        core = self.delayed(delays)[:, longest : count - longest]
        windows = sliding_window_view(self.echoes, core.shape[1], axis=1)
        lags = np.einsum("rlp,rp->rl", windows, core).argmax(axis=1) - longest
        return np.asarray(delays + self.time_step * lags)

    def linearised(self, delays: Floats) -> tuple[Floats, Floats, Floats]:
        """Fit a gain that scales the reference, delayed by ``delays`` ps, to each echo.

        There is one echo for each sample trace. Returns the gains, the fitted fields, and the
        fields' derivatives by the delay. Each derivative is made orthogonal to its field, since a
        change of gain would absorb the parallel part.
        """
        model = self.delayed(delays)
        gains = _factor(self.echoes, model)
        slope = -self.delayed(delays, derivative=1)
        slope -= _factor(slope, model) * model
        return gains[:, 0], gains * model, gains * slope

    def residual(self, unknowns: Floats) -> Floats:
        """Return the time offset in ps left between each echo and the reference pulse.

        ``unknowns`` are the delays in ps being tried for the reference, one for each echo. The
        offset is the Gauss-Newton step in that delay, and is zero at the best fit.
        """
        _, fitted, slope = self.linearised(unknowns)
        return _factor(fitted - self.echoes, slope)[:, 0]

    def slope(self, unknowns: Floats, residual: Floats | None = None) -> Floats:
        # Each ps of delay makes the reference about one ps later.
        return np.ones(unknowns.shape)

    def select(self, where: Any) -> "_EchoMatch":
        arrays = self.times[where], self.echoes[where], self.inside[where]
        return _EchoMatch(self.reference, self.time_step, *arrays)

    def longest_step(self, unknowns: Floats) -> float:
        return self.time_step

    def tolerance(self, unknowns: Floats) -> float:
        return NEGLIGIBLE_DELAY

    @np.errstate(all="ignore")
    def corrections(self, delays: Floats) -> list[Correction]:
        """Return each trace's drift from the reference: its delay, with error, and gain.

        ``delays`` are the delays in ps that were fitted to the traces' front-face echoes. A trace
        whose echo differs in shape from the reference's gets a warning in place of a drift.
        """
        gains, fitted, slope = self.linearised(delays)
        squares = np.square(fitted - self.echoes).sum(axis=1)
        count = self.inside.sum(axis=1)
        delay_stds = np.sqrt(squares / count / np.square(slope).sum(axis=1))
        misfit = np.sqrt(squares / np.square(fitted).sum(axis=1))
        are_alike = (misfit < _MAX_MISFIT) & (gains > 0) & (count >= _MIN_ECHO_POINTS)
        drifts = np.column_stack([delays, delay_stds, gains]).tolist()
        return [
            _drift_correction(*drift) if is_alike else _ECHOES_DIFFER
            for drift, is_alike in zip(drifts, are_alike, strict=True)
        ]


def _factor(values: Floats, shape: Floats) -> Floats:
    """Return the multiple (rows, 1) of each row of ``shape`` that best fits that of ``values``."""
    overlap = (values * shape).sum(axis=1, keepdims=True)
    return np.asarray(overlap / np.square(shape).sum(axis=1, keepdims=True))


def _drift_correction(delay: float, delay_std: float, gain: float) -> Correction:
    """Return the correction for a delay in ps and a gain, with a note that tells of both."""
    note = f"The front face's echo shows a drift of {1e3 * delay:+.1f} fs and {gain - 1:+.2%}."
    return Correction(delay=delay, delay_std=delay_std, gain=gain, note=note)


def _window_round_trip(sample: Optics, angle: float) -> float:
    """Return the round-trip time in ps of the known layers in front of the unknown.

    ``angle`` is the angle of incidence in degrees.
    """
    transverse = float(sample.transverse(angle).mean())
    total = 0.0
    for medium in sample.media[1:]:
        if medium.index is None or medium.thickness is None:
            break
        total += float(travel_time(2 * medium.thickness, medium.index.real.mean(), transverse))
    return total


def _first_arrivals(time: Floats, fields: Floats) -> Floats:
    """Return the time of the first pulse's peak in each of the traces ``fields``.

    The first pulse is taken even if a later echo is stronger.
    """
    size = np.abs(fields)
    begins = time[np.argmax(size > _ARRIVAL_LEVEL * size.max(axis=1, keepdims=True), axis=1)]
    return np.asarray(time[np.argmax(size * (time < begins[:, None] + _RISE_TIME), axis=1)])
