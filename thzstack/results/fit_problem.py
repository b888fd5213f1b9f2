"""What a fit keeps in memory of the problem that it solved, for the methods that go back to it.

A saved file holds none of this, since it may hold a user's code or all the traces of an image.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import attrs

from thzstack.errors import InputError
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.results.draws import Draws
from thzstack.results.model_curves import ModelAndPoints
from thzstack.results.result import Result
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.units import whole_number
from thzstack.warning import announce

# The draws are usually done in a tenth of so many steps. A chain that needs more is stuck.
_DEFAULT_STEPS = 3000
# Under so many steps there is no chain whose convergence could be judged.
_MIN_STEPS = 10


class FittedModel(NamedTuple):
    """One set of fitted values, as it is written into the ``observations``.

    ``modelled`` has the model's trace for each of those, or None for one that holds an unknown.
    ``results`` has the unknowns by name, and ``rivals`` the values at other minima.
    """

    observations: Sequence[Observation]
    modelled: Sequence[Trace | Spectrum | None]
    results: Mapping[str, Result]
    rivals: list[dict[str, float]]
    settings: Settings
    problem: "FitProblem"


@attrs.frozen(eq=False)
class FitProblem:
    """A problem that is not at hand, and so refuses all. A new fit has a subclass.

    Its errors say that the ``subject`` cannot do what was asked, and then give the ``remedy``.
    """

    IS_STORED: ClassVar[bool] = False

    subject: str = "A file holds the answer and not all that was fitted, so a loaded fit"
    remedy: str = "Fit the traces again, or run the job again, and use that fit."

    def refusal(self, wish: str) -> InputError:
        """Return the error that says why this problem cannot do what ``wish`` names."""
        return InputError(f"{self.subject} cannot {wish}. {self.remedy}")

    def draws(self, count: int, seed: int, steps: int, *, progress: bool) -> Draws:
        """Return ``count`` draws from the posterior, from a chain of at most so many ``steps``."""
        raise self.refusal("draw from its posterior")

    def spectra(self, layer: str | None) -> dict[str, ModelAndPoints]:
        """Return a layer's fitted material and its points, by each observation's name."""
        raise self.refusal("show its material over the points")

    def of_trace(self, row: int) -> FittedModel | None:
        """Return the model of a series' trace, by its flat index; None if there is none at hand."""
        return None


class Sampled:
    """The method of a fit that draws from its posterior."""

    __slots__ = ()

    if TYPE_CHECKING:

        @property
        def _problem(self) -> FitProblem: ...

    def sample(
        self, count: int = 2000, *, seed: int = 0, steps: int | None = None, progress: bool = True
    ) -> Draws:
        """Draw from the posterior distribution of the values. This needs the extra ``sample``.

        The errors of a fit assume a linear model. The draws do not, so they also hold near a bound
        and between ``rivals``. They allow for all that the total errors do.

        Parameters
        ----------
        count
            The number of draws, which are nearly independent.
        seed
            The same seed gives the same draws.
        steps
            The most steps that emcee's walkers make; by default 3000, or ``count`` if that is more.
            They stop sooner once they have converged.
        progress
            Whether a terminal or a notebook shows a progress bar.

        Returns
        -------
        dict
            An array of draws for each name in ``values``. Its method ``plot`` draws a corner plot,
            and it has ``warnings``.

        Warns
        -----
        ThzstackWarning
            If the walkers have not converged.
        """
        count, seed = whole_number(count, "The number of draws", 1), whole_number(seed, "seed", 0)
        steps = max(_DEFAULT_STEPS, count) if steps is None else steps
        steps = whole_number(steps, "steps", _MIN_STEPS)
        draws = self._problem.draws(count, seed, steps, progress=progress)
        announce(draws.warnings)
        return draws
