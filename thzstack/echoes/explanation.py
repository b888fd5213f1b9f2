"""The table that tells a user whose Fabry-Perot echoes are modelled (T_ij) or left out (M_ij)."""

import html
import math

import attrs
import numpy as np

from thzstack.echoes.models import echo_model
from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError
from thzstack.geometry.base import Geometry
from thzstack.geometry.transmission import Transmission
from thzstack.optics.nodes import Chain, Interface, entries
from thzstack.sample.multilayer import Multilayer, slabs_of
from thzstack.traces.band import band_above_noise
from thzstack.traces.measurement import Scan, pair_of

_HEADINGS = ("layer", "thickness/um", "threshold/um", "round trip/ps", "verdict")
_MAX_COUNTED_ECHOES = 20  # echoes; a scan that holds more is said to hold them all


@attrs.frozen
class Verdict:
    """One layer's row in an :class:`Explanation`.

    Attributes
    ----------
    name
        The layer's name.
    thickness
        In um.
    threshold
        The thickness in um whose first echo would just fit the window.
    round_trip
        The delay of the layer's first echo, in ps.
    echoes
        Whether the chain keeps the layer's echoes.
    verdict
        The matrix through which the layer is entered, and why.
    """

    name: str
    thickness: float
    threshold: float
    round_trip: float
    echoes: bool
    verdict: str

    def _cells(self) -> list[str]:
        """Return this layer's line of the table as text cells, in the order of the headings."""
        numbers = f"{self.thickness:.6g}", f"{self.threshold:.0f}", f"{self.round_trip:.3g}"
        return [self.name, *numbers, self.verdict]


@attrs.frozen(repr=False)
class Explanation:
    """What :meth:`Stack.explain` found. It prints as a table.

    Attributes
    ----------
    layers
        A :class:`Verdict` for each layer that has a thickness, from front to back.
    chain
        The product of matrices that follows from the verdicts.
    model
        The name of the rule that chose the echoes, such as ``"gated"``.
    window
        The time in ps with which each round trip is compared.
    """

    layers: tuple[Verdict, ...]
    chain: Chain
    model: str
    window: float

    def __repr__(self) -> str:
        """Return the table as aligned text, above the echo model and the matrix product."""
        rows = [list(_HEADINGS), *(layer._cells() for layer in self.layers)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = []
        for row in rows:
            cells = zip(row, "<>>><", widths, strict=True)
            lines.append(
                "  ".join(f"{cell:{align}{width}}" for cell, align, width in cells).rstrip()
            )
        return "\n".join([*(lines if self.layers else []), f"{self._caption}: {self.chain}"])

    @property
    def _caption(self) -> str:
        if math.isinf(self.window):
            return f"{self.model} model, for a spectrum, which holds every echo"
        return f"{self.model} model, with {self.window:.3g} ps for echoes"

    def _repr_html_(self) -> str:
        """Return the table of which layers' echoes are modelled as HTML, for a notebook."""
        head = "".join(f"<th>{heading}</th>" for heading in _HEADINGS)
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in layer._cells()) + "</tr>"
            for layer in self.layers
        )
        return (
            f"<table><caption>{self._caption}: {self.chain}</caption><tr>{head}</tr>{body}</table>"
        )


def chain_for(stack: Multilayer, scan: Scan | None, model: str, geometry: Geometry | None) -> Chain:
    """Return the stack's product of transfer matrices under the named echo ``model``.

    With a ``scan``, the model chooses each layer's echoes by whether they arrive before that scan
    ends. With None, it chooses from the stack alone. ``geometry`` matters only with a scan, and
    None means transmission.
    """
    if scan is None:
        return echo_model(model, stack).chain_without_scan(stack)
    return explain(stack, scan, model, geometry).chain


def explain(stack: Multilayer, scan: Scan, model: str, geometry: Geometry | None) -> Explanation:
    """Return a table of which layers' echoes are modelled for this scan, and why.

    ``model`` is the name of the echo model, and a ``geometry`` of None means transmission. The
    result also has the stack's product of transfer matrices. No fit is made: the unknown material's
    group index is taken from the pulse delay.
    """
    echoes = echo_model(model, stack)
    stacks = StackPair.of(stack, geometry or Transmission())
    if not isinstance(scan, Scan):
        raise InputError(f"Expected a Measurement or a Spectrum, not {type(scan).__name__}.")
    centre = float(np.clip(1.0, *stacks.span))
    stacks = attrs.evolve(
        stacks, band=band_above_noise(pair_of(scan), stacks.span) or (centre, centre)
    )
    window = echoes.window(pair_of(scan), stacks)
    chain = echoes.chains(stacks, window)[0]
    echo_time = float((echoes.time_for_echoes(window) + stacks.skipped_time(window.group_index))[0])
    rows = []
    for layer, trips, node in zip(
        slabs_of(stack), echoes.round_trips(stacks, window), entries(chain), strict=True
    ):
        trip = float(trips[0])
        kept = isinstance(node, Interface)
        if layer.echoes is not None:
            reason = "forced"
        elif not kept:
            reason = "echoes left out" if trip <= echo_time else "first echo after the scan"
        elif echoes.gated and trip > 0 and echo_time / trip < _MAX_COUNTED_ECHOES:
            count = int(echo_time / trip)
            reason = f"{count} echo{'es' * (count != 1)} in the scan"
        else:
            reason = "all echoes kept"
        threshold = layer.thickness * echo_time / trip if trip else math.inf
        rows.append(
            Verdict(layer.name, layer.thickness, threshold, trip, kept, f"{node}: {reason}")
        )
    return Explanation(tuple(rows), chain, echoes.name, echo_time)
