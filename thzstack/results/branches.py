"""What the explorer returns: results by branch, and the roots of repeated searches."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers
from thzstack.errors import PathLike
from thzstack.files.formats.saved_csv import write_csv
from thzstack.results.columns import columns_of, joined_tables
from thzstack.results.result import Result
from thzstack.results.saving import check_csv_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# A summary lists m = 0 and five branches on either side.
_SHOWN_BRANCHES = 11


@attrs.frozen
class Finding:
    """One test of which branch is physical.

    Attributes
    ----------
    test
        Its name: ``"delay"``, ``"phase intercept"``, ``"causality"`` or ``"passivity"``.
    allows
        The orders m that it allows, or None if it cannot tell.
    detail
        What it measured, in words.
    """

    test: str
    allows: tuple[int, ...] | None
    detail: str

    def __str__(self) -> str:
        """Return the test's name, the 2π branches that it allows, and what it measured."""
        if self.allows is None:
            return f"{self.test}: does not decide ({self.detail})"
        orders = ", ".join(map(str, self.allows)) or "none"
        return f"{self.test}: allows m = {orders} ({self.detail})"


@attrs.frozen(repr=False)
class Evidence:
    """Which branch is physical, and on what grounds.

    Attributes
    ----------
    physical
        That branch's order m, or None if the findings do not decide.
    findings
        A :class:`Finding` for each test.
    caveat
        A sentence that limits or explains the verdict; it may be empty.
    misfits
        By the order m, the reduced χ² of a causal, passive model of that branch's whole curve.
        It is empty in reflection.
    """

    physical: int | None
    findings: tuple[Finding, ...]
    caveat: str = ""
    misfits: dict[int, float] = attrs.field(factory=dict, hash=False)

    def __repr__(self) -> str:
        """Return the verdict and its caveat, and then a line for each finding."""
        verdict = (
            "The evidence does not decide which branch is physical."
            if self.physical is None
            else f"The physical branch is m = {self.physical}."
        )
        return "\n  ".join([f"{verdict} {self.caveat}".strip(), *map(str, self.findings)])


class Branches(dict[int, Result]):
    """The dict ``{m: Result}`` that :meth:`PhaseBranchExplorer.branches` returns.

    Parameters
    ----------
    results
        The result on each branch, by its order m.
    evidence
        Which branch is physical, and why. It is kept as the attribute ``evidence``.
    """

    def __init__(self, results: Mapping[int, Result], evidence: Evidence) -> None:
        super().__init__(results)
        self.evidence = evidence

    def __repr__(self) -> str:
        lines = (f"m = {order:+d}: {result!r}" for order, result in self.items())
        return "\n".join([*lines, str(self.evidence)])

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw n and k, with the physical branch in colour among the grey others.

        Parameters
        ----------
        axes
            Two matplotlib axes, for n and k; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.branches import plot_branches

        return plot_branches(self, self.evidence.physical, axes)

    def save(self, path: PathLike) -> None:
        """Write one CSV table: a result's columns and then ``order``, one branch after another.

        Parameters
        ----------
        path
            The file to write, ending in ``.csv``. It replaces any file of that name.
        """
        check_csv_name(path)
        tables = [
            columns_of(result, {"order": np.full(result.frequency.size, order)})
            for order, result in self.items()
        ]
        write_csv(path, joined_tables(tables))


@attrs.frozen(eq=False, repr=False)
class Exploration:
    """The distinct roots of repeated searches. The arrays have one entry for each root.

    Attributes
    ----------
    frequency, index, cost
        The root's frequency in THz, its n + ik, and its cost (Eq. 10).
    order
        Its m, counted from the branch that :func:`extract` gives.
    count
        How many of the ``runs`` found it.
    principal
        False for a further root on the same branch, which needs more gain.
    valid
        False where branch 0 is not valid, so that the roots and their labels are noise.
    runs, n_range
        How many searches were made, and the lowest and highest n that they covered.
    evidence
        Which branch is physical, and why.
    """

    frequency: Floats
    index: Complexes
    cost: Floats
    order: Integers
    count: Integers
    principal: Flags
    valid: Flags
    runs: int
    n_range: tuple[float, float]
    evidence: Evidence

    def __repr__(self) -> str:
        """Return a table of the indices found on the 2π phase branches m nearest to 0.

        Each line gives a branch's count of frequencies, how many runs found it, and its highest
        cost. The counts of runs and solutions come before the table, and the evidence for the right
        branch after it.
        """
        lines = [
            f"{self.runs} runs found {self.order.size} roots with n from "
            f"{self.n_range[0]:.3g} to {self.n_range[1]:.3g}.",
            "   m  frequencies  times found  highest cost",
        ]
        orders = sorted(np.unique(self.order), key=abs)
        for order in sorted(orders[:_SHOWN_BRANCHES]):
            on_branch = (self.order == order) & self.principal
            times_found = f"{self.count[on_branch].mean():.1f} of {self.runs}"
            cost = self.cost[on_branch].max()
            lines.append(f"{order:4d}  {on_branch.sum():11d}  {times_found:>11}  {cost:12.1e}")
        if len(orders) > _SHOWN_BRANCHES:
            lines.append(f"and {len(orders) - _SHOWN_BRANCHES} branches further out")
        return "\n".join([*lines, str(self.evidence)])

    def branch(self, order: int) -> tuple[Floats, Complexes]:
        """Return the principal roots of one branch.

        Parameters
        ----------
        order
            The branch's m.

        Returns
        -------
        frequency
            numpy.ndarray: Where the branch was found, in THz.
        index
            numpy.ndarray: Its n + ik there.
        """
        on_branch = (self.order == order) & self.principal
        return self.frequency[on_branch], self.index[on_branch]

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw every root's n and k, with the physical branch in colour.

        Parameters
        ----------
        axes
            Two matplotlib axes, for n and k; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.branches import plot_roots

        physical = (self.order == self.evidence.physical) & self.principal & self.valid
        return plot_roots(self.frequency, self.index, physical, self.evidence.physical, axes)

    def save(self, path: PathLike) -> None:
        """Write a CSV table with one row for each root.

        Parameters
        ----------
        path
            The file to write, ending in ``.csv``. It replaces any file of that name.
        """
        check_csv_name(path)
        columns = {"frequency_thz": self.frequency, "n": self.index.real, "k": self.index.imag}
        names = ("order", "count", "cost", "principal", "valid")
        write_csv(path, columns | {name: getattr(self, name) for name in names})
