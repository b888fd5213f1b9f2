"""What the checks look at. A route builds the subjects that it has, and runs the registry on them.

The subjects of a fit of parameters are in ``parameters.py``, beside their checks.
"""

import functools
from collections.abc import Callable
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers
from thzstack.checks.check import Findings
from thzstack.checks.stray_pulses import StrayPulses, find_stray_pulses
from thzstack.echoes.stack_pair import StackPair
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.quality import RootQuality
from thzstack.sample.dilution import inclusion_rows
from thzstack.sample.mixtures import Mixture
from thzstack.sample.multilayer import Multilayer
from thzstack.traces.pair import TracePair
from thzstack.traces.sweep import Sweep
from thzstack.uncertainty.budget import Budget, Variance
from thzstack.uncertainty.echo_lags import explain_echoes
from thzstack.uncertainty.inclusions import inclusion_budget
from thzstack.uncertainty.scatter import LostTail
from thzstack.uncertainty.smoothing import PointErrors
from thzstack.warning import WarningText

#: The codes which say that a row's traces are not what they were taken for.
MISREAD_CODES = frozenset(
    {
        "looks-differential",
        "time-reversed",
        "layers-too-slow",
        "files-swapped",
        "upside-down",
        "not-a-material",
    }
)
#: The codes which judge a row's roots. They mean nothing if its traces were misread or are noise.
ROOT_CODES = frozenset(
    {
        "beam-misses-sample",
        "turns-undecided",
        "branch-in-doubt",
        "no-root",
        "branch-jump",
        "index-below-one",
        "gain",
        "echo-mismatch",
        "response-cut-off",
        "second-solution",
        "ripple",
        "assumed-doubt",
    }
)
# These sources leave no ripple once the unknown's own echo is matched, so they excuse none.
_TAKEN_UP_BY_MATCHING = ("delay", "gain", "beam", "thickness", "substrate", "echo")


@attrs.frozen(eq=False)
class StatedStacks:
    """The stacks as the user wrote them. A finding holds for each of the ``rows`` of traces."""

    sample: Multilayer
    reference: Multilayer | None = None
    rows: int = 1


@attrs.frozen(eq=False)
class Traces:
    """Rows of traces, with the stacks that they are said to have passed.

    ``one_way`` says whether both pulses cross their stacks once, as in transmission. The two
    functions give each row's phase at zero frequency, in turns, and the standard deviation in ps of
    its pulse's expected delay. They take time, so they are called only if a check is about to fail.
    """

    pair: TracePair
    stacks: StackPair
    one_way: bool
    phase_intercept: Callable[[], Floats]
    arrival_std: Callable[[], Floats]


@attrs.frozen(eq=False)
class SweptRatio:
    """A spectrum, with the stacks that it is said to have passed. It stands in for ``Traces``.

    ``arrival_std`` is as there. ``against_sign`` is the cost, as −2 ln p, that its complex
    conjugate would save. That is infinite if a model misses it and nothing else was tried.
    """

    sweep: Sweep
    stacks: StackPair
    arrival_std: Callable[[], Floats]
    against_sign: float


@attrs.frozen(eq=False, kw_only=True)
class Curves:
    """Roots over frequency with their errors. A row is a trace of a series, or a joint's unknown.

    Attributes
    ----------
    frequency
        In THz. The other arrays are (rows, frequencies), or broadcast to that.
    root
        The index n + ik, or i Z0 σ in the rows where ``is_sheet``.
    budget, stated, total
        The roots' errors, and the variances from what is stated and from everything.
    noise_std
        The rms error of the complex root from noise alone.
    point_errors
        The errors that set a frequency apart from its neighbours, which smoothing needs.
    steepness
        The magnitude of d ln TF / dñ, which turns an error of the root into one of the data.
    above_noise
        Where the data say anything about the root.
    solved
        Where the root reproduces the data, on the branch that was asked for.
    branch_unsure
        Where the multiple of 2π in the measured phase is not known.
    trusted
        Where a root is above the noise, solved, on a sure branch and better than a guess.
    valid
        Where it is also passive, and no check has voided it. The checks change it in place.
    echo_spacing
        How far apart in n the branches lie if only an echo counts them, or else infinity.
    ripple_points
        For each row, the number of frequencies in one period of its slowest echo's ripple.
    resolved_points
        The number of frequencies that make up one that the scan resolves.
    may_be_pumped
        Whether the unknown replaces more than air, as a photoexcited material does.
    mixtures
        For each row or for all, the mixture whose index ``root`` is, or None for the unknown's own.
    """

    frequency: Floats
    root: Complexes
    is_sheet: Flags
    budget: Budget
    stated: Variance
    total: Variance
    noise_std: Floats
    point_errors: PointErrors
    steepness: Floats
    above_noise: Flags
    solved: Flags
    branch_unsure: Flags
    trusted: Flags
    valid: Flags
    echo_spacing: Floats
    ripple_points: Integers
    resolved_points: float
    may_be_pumped: bool
    mixtures: tuple[Mixture | None, ...] = ()

    @property
    def reported(self) -> Self:
        """The curves as the user gets them: each inclusion's index in place of its mixture's.

        They share ``valid`` with these.
        """
        if not any(self.mixtures):
            return self
        root, slope = inclusion_rows(self.mixtures, self.frequency, self.root)
        with np.errstate(all="ignore"):
            return attrs.evolve(
                self,
                root=root,
                budget=inclusion_budget(self.budget, slope),
                stated=self.stated.times(slope),
                total=self.total.times(slope),
                noise_std=self.noise_std * np.abs(slope),
                steepness=self.steepness / np.abs(slope),
                mixtures=(),
            )

    def median_relative_error(self, budget: Budget) -> Floats:
        """Return each index curve's median relative error over its valid points.

        The relative error is the rms error in ``budget`` divided by |n + ik|. A curve without a
        valid point gets zero.
        """
        fractions = budget.variance().rms / np.abs(self.root)
        ranked = np.sort(np.where(self.valid & np.isfinite(fractions), fractions, np.inf), axis=1)
        middle = np.isfinite(ranked).sum(axis=1) // 2
        median = np.take_along_axis(ranked, middle[:, None], axis=1)[:, 0]
        return np.asarray(np.nan_to_num(median, posinf=0))


@attrs.frozen(eq=False, kw_only=True)
class Assessment(Curves):
    """The curves of one measurement, with all that went into them.

    ``traces`` and ``prepared`` are the inputs, and ``quality`` the tests of each root.
    ``is_physical`` is False on a branch other than 0. ``tail`` is the ringing that the end of the
    scan took, if any. ``screening`` has the findings of the checks
    that void points.
    """

    prepared: PreparedScan
    traces: Traces | SweptRatio
    quality: RootQuality
    is_physical: bool
    tail: LostTail | None
    screening: Findings = attrs.field(factory=dict)

    def misreading(self, row: int = 0) -> WarningText | None:
        """Return any warning that a measurement's traces are not what they were taken for.

        ``row`` is its number. Examples are swapped files and a reversed time axis. Return None if
        there is no such warning.
        """
        for check, findings in self.screening.items():
            for finding in findings:
                if check.code in MISREAD_CODES and finding.row == row:
                    return check.warning(finding.details)
        return None

    @functools.cached_property
    def stray_pulses(self) -> StrayPulses:
        """The strongest pulse in each measurement that the model leaves unexplained."""
        error = self.total.rms
        matched = [
            echo.mismatch.is_matched
            for echo in explain_echoes(self.prepared)
            if echo.layer.is_unknown
        ]
        if matched:
            unmatched_error = self.budget.without(*_TAKEN_UP_BY_MATCHING).variance().rms
            error = np.where(np.any(matched, axis=0)[:, None], unmatched_error, error)
        return find_stray_pulses(self.prepared, self.root, self.quality, self.trusted, error)
