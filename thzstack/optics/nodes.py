"""The transfer matrices of a stack, and the chain that is their product.

Each matrix gives the forward and backward waves in front of it from those behind it:

    T_ij = [[1, r], [r, 1]] / t        an interface, with Fresnel's r and t
    M_ij = [[1, 0], [r, 0]] / t        the same, without the Fabry-Perot echoes of medium j
    T_i  = diag(exp(−iΦ), exp(iΦ))     a layer, with Φ = n cos θ · ω d / c
    S_i  = [[1 + a, a], [−a, 1 − a]]   a conducting sheet, with a = Z0 σ / 2n at normal incidence
    G_i                                a graded layer, which is integrated numerically

In a magnetic medium n is sqrt(ε μ), and r, t and a take n / μ in its place.

If P is the product, the stack transmits 1 / P₁₁ and reflects P₂₁ / P₁₁.
"""

import abc
import itertools
from collections.abc import Collection, Iterable, Iterator
from types import ModuleType
from typing import Any, ClassVar

import attrs

from thzstack.errors import InputError, optional_module
from thzstack.optics.media import Media, grade_of
from thzstack.optics.response import Path
from thzstack.optics.terms import Terms
from thzstack.units import whole_number


@attrs.frozen(eq=False)
class Waves:
    """The forward and backward fields at a plane, when exp(path) * passing leaves the stack.

    Keeping that factor apart is what lets an opaque layer underflow and never overflow.
    """

    forward: Terms
    backward: Terms
    passing: Terms
    path: Path
    # Forward and backward without the layer's echoes, where a gradient reflects at once.
    prompt: tuple[Terms, Terms] | None = None


def _medium_number(value: int) -> int:
    return whole_number(value, "A medium's number", least=0)


def _medium_numbers(values: Iterable[int]) -> tuple[int, ...]:
    return tuple(sorted(set(map(_medium_number, values))))


def _sympy_admittance(sympy: ModuleType, medium: int, magnetic: Collection[int]) -> Any:
    """Return a medium's admittance at normal incidence: n_i, or n_i / mu_i if it is magnetic."""
    index = sympy.Symbol(f"n_{medium}")
    return index / sympy.Symbol(f"mu_{medium}") if medium in magnetic else index


class Node(abc.ABC):
    """One matrix. Media are numbered from 0, the front; nodes join with ``@``."""

    __slots__ = ()
    _letter: ClassVar[str]

    @property
    @abc.abstractmethod
    def _media(self) -> tuple[int, ...]:
        """The numbers of the one or two media that this transfer matrix concerns."""

    @abc.abstractmethod
    def _apply(self, waves: Waves, media: Media) -> Waves:
        """Return the forward and backward waves in front, given the ``waves`` behind.

        That is, multiply them by this transfer matrix, whose elements ``media`` supplies.
        """

    @abc.abstractmethod
    def _sympy(self, sympy: ModuleType, magnetic: Collection[int]) -> Any:
        """Return this transfer matrix at normal incidence, as a symbolic sympy matrix.

        ``magnetic`` holds the numbers of the media that have a permeability.
        """

    @property
    def _subscript(self) -> str:
        return ("," if max(self._media) > 9 else "").join(map(str, self._media))

    def __str__(self) -> str:
        return self._letter + self._subscript

    def __matmul__(self, other: "Node | Chain") -> "Chain":
        return Chain([self]) @ other

    def latex(self) -> str:
        """Return the node's name in LaTeX.

        Returns
        -------
        str
            Such as ``T_{01}``, without dollar signs.
        """
        return f"{self._letter}_{{{self._subscript}}}"

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"


@attrs.frozen
class _Boundary(Node):
    """An interface between the neighbouring media ``i`` and ``j``, with or without echoes."""

    i: int = attrs.field(converter=_medium_number)
    j: int = attrs.field(converter=_medium_number)
    _keeps_echoes: ClassVar[bool]

    def __attrs_post_init__(self) -> None:
        if self.j != self.i + 1:
            raise InputError(f"{self} joins media that do not touch. Use ({self.i}, {self.i + 1}).")

    @property
    def _media(self) -> tuple[int, ...]:
        return self.i, self.j

    def _apply(self, waves: Waves, media: Media) -> Waves:
        """Return the forward and backward waves in front of the interface, from those behind.

        A modified interface, M_ij, first drops the echoes that return from the medium behind it.
        """
        reflection, passing, path = media.interface(self.i, self.j)
        forward, returning = waves.forward, waves.backward
        if not self._keeps_echoes:
            forward, returning = waves.prompt or (forward, Terms())
        return Waves(
            forward + reflection * returning,
            reflection * forward + returning,
            waves.passing * passing,
            waves.path + path,
        )

    def _sympy(self, sympy: ModuleType, magnetic: Collection[int]) -> Any:
        """Return the interface's matrix at normal incidence, in the two media's symbols."""
        before, after = (_sympy_admittance(sympy, medium, magnetic) for medium in self._media)
        same = (before + after) / (2 * before)
        cross = (before - after) / (2 * before)
        kept = int(self._keeps_echoes)
        return sympy.Matrix([[same, cross * kept], [cross, same * kept]])


@attrs.frozen
class Interface(_Boundary):
    """T_ij (Eq. 3): the interface between two media.

    Parameters
    ----------
    i, j
        The numbers of the media before and behind it. The front is 0, and ``j`` is ``i + 1``.
    """

    _letter = "T"
    _keeps_echoes = True


@attrs.frozen
class ModifiedInterface(_Boundary):
    """M_ij (Eq. 8): an interface to which no echo from the medium behind returns in time.

    Parameters
    ----------
    i, j
        The numbers of the media before and behind it. The front is 0, and ``j`` is ``i + 1``.
    """

    _letter = "M"
    _keeps_echoes = False


@attrs.frozen
class _Within(Node):
    """A node that concerns the one medium ``i``."""

    i: int = attrs.field(converter=_medium_number)

    @property
    def _media(self) -> tuple[int, ...]:
        return (self.i,)


@attrs.frozen
class Propagation(_Within):
    """T_i (Eq. 4): the passage through a layer.

    Parameters
    ----------
    i
        The layer's number. The first layer is 1.
    """

    _letter = "T"

    def _apply(self, waves: Waves, media: Media) -> Waves:
        """Return the waves at a layer's front face, given the ``waves`` at its back face.

        The backward wave is multiplied by the layer's round-trip factor. The factor of a single
        pass, common to both waves, is kept apart in their ``path``.
        """
        round_trip, single_pass = media.layer(self.i)
        backward = waves.backward.times(round_trip, media.horizon)
        return Waves(waves.forward, backward, waves.passing, waves.path + single_pass)

    def _sympy(self, sympy: ModuleType, magnetic: Collection[int]) -> Any:
        """Return a layer's propagation matrix, diag(exp(−iΦ), exp(iΦ)), in sympy.

        Φ is the symbol for the phase of one pass through the layer.
        """
        phase = sympy.I * sympy.Symbol(f"Phi_{self.i}")
        return sympy.diag(sympy.exp(-phase), sympy.exp(phase))


@attrs.frozen
class GradedPropagation(_Within):
    """G_i: the passage through a :class:`Graded` layer, or into a graded back medium.

    It acts on the waves of the bulk. An M_ij before it drops the echo from the layer's far face,
    and keeps what the gradient reflects at once.

    Parameters
    ----------
    i
        The medium's number. The first layer is 1.
    """

    _letter = "G"

    def _apply(self, waves: Waves, media: Media) -> Waves:
        """Return the waves at a graded layer's front face, from those at its back face.

        The result also holds, as ``prompt``, the same waves without the echoes from the layer's far
        face. A modified interface M_ij in front of the layer keeps only those.
        """
        (step, m21, m12, m22), single_pass = media.graded_layer(self.i)
        grade = grade_of(media.media[self.i])
        forward, backward = waves.forward, waves.backward
        if grade and grade.from_back:  # the mirror image, by reciprocity
            first = forward - m21 * backward
            echo = m22.times(backward, media.horizon) - m12.times(forward, media.horizon)
            prompt = first, -step * first
            late = -step * echo, echo
        else:
            first = forward + step * backward
            echo = step * forward + backward
            prompt = first, m21 * first
            late = m12.times(echo, media.horizon), m22.times(echo, media.horizon)
        path = waves.path + single_pass
        return Waves(prompt[0] + late[0], prompt[1] + late[1], waves.passing, path, prompt)

    def _sympy(self, sympy: ModuleType, magnetic: Collection[int]) -> Any:
        """Return a matrix of four plain symbols, since a graded layer has no closed form."""
        return sympy.Matrix(
            2, 2, lambda row, column: sympy.Symbol(f"G_{self.i}^{row + 1}{column + 1}")
        )


@attrs.frozen
class SheetCurrent(_Within):
    """S_i: a conducting sheet.

    Parameters
    ----------
    i
        The number of the medium on whose back face it lies. The front is 0.
    """

    _letter = "S"

    def _apply(self, waves: Waves, media: Media) -> Waves:
        """Return the waves in front of a conducting sheet: those behind, plus what it radiates."""
        forward, backward = waves.forward, waves.backward
        coupling = media.sheet(self.i)
        # The two waves' tangential fields add for s, and subtract for p.
        if media.p_polarized:
            current = coupling * (forward - backward)
            return attrs.evolve(waves, forward=forward + current, backward=backward + current)
        current = coupling * (forward + backward)
        return attrs.evolve(waves, forward=forward + current, backward=backward - current)

    def _sympy(self, sympy: ModuleType, magnetic: Collection[int]) -> Any:
        """Return the sheet's matrix at normal incidence, in Z_0, sigma_i and its medium's n_i."""
        impedance, conductance = sympy.symbols(f"Z_0 sigma_{self.i}")
        a = impedance * conductance / (2 * _sympy_admittance(sympy, self.i, magnetic))
        return sympy.Matrix([[1 + a, a], [-a, 1 - a]])


def _nodes(nodes: Iterable[Node]) -> tuple[Node, ...]:
    return tuple(nodes)


@attrs.frozen(repr=False)
class Chain:
    """A product of nodes, in the order in which the pulse meets them.

    Parameters
    ----------
    nodes
        One or more of :class:`Interface`, :class:`ModifiedInterface`, :class:`Propagation`,
        :class:`GradedPropagation` and :class:`SheetCurrent`. Joining nodes with ``@`` makes a chain
        too.
    magnetic
        The numbers of the :class:`Magnetic` media, which print as in ``T01(mu1)``. A stack fills
        this in, so a chain that you compose for it may leave it out.

    Examples
    --------
    >>> import thzstack as ts
    >>> print(ts.ModifiedInterface(0, 1) @ ts.Propagation(1) @ ts.Interface(1, 2))
    M01·T1·T12
    """

    nodes: tuple[Node, ...] = attrs.field(converter=_nodes)
    magnetic: tuple[int, ...] = attrs.field(default=(), converter=_medium_numbers, kw_only=True)

    def __attrs_post_init__(self) -> None:
        """Refuse an empty product of transfer matrices, or neighbours that share no medium."""
        if not self.nodes or not all(isinstance(node, Node) for node in self.nodes):
            raise InputError(
                "A chain is one or more nodes, such as Interface(0, 1) @ Propagation(1)."
            )
        for first, second in itertools.pairwise(self.nodes):
            if first._media[-1] != second._media[0]:
                raise InputError(
                    f"{second} cannot follow {first}, which ends in medium {first._media[-1]}. "
                    "Join nodes in the order in which the pulse meets them."
                )

    def __matmul__(self, other: "Node | Chain") -> "Chain":
        """Return this product of transfer matrices followed by one more, or by several."""
        if isinstance(other, Node):
            return attrs.evolve(self, nodes=(*self.nodes, other))
        if not isinstance(other, Chain):
            return NotImplemented
        return Chain(self.nodes + other.nodes, magnetic=self.magnetic + other.magnetic)

    def __iter__(self) -> Iterator[Node]:
        return iter(self.nodes)

    def __len__(self) -> int:
        return len(self.nodes)

    def __str__(self) -> str:
        return "·".join(str(node) + self._permeabilities(node, "mu{}") for node in self.nodes)

    def _permeabilities(self, node: Node, pattern: str) -> str:
        """Return the permeabilities on which a node depends, in brackets, or else empty text.

        Each is written as ``pattern`` with its medium's number.
        """
        names = [pattern.format(medium) for medium in node._media if medium in self.magnetic]
        return f"({','.join(names)})" if names else ""

    def __repr__(self) -> str:
        return f"<Chain {self}>"

    def latex(self) -> str:
        """Return the product in LaTeX.

        Returns
        -------
        str
            The formula, without dollar signs.
        """
        factors = (node.latex() + self._permeabilities(node, r"\mu_{{{}}}") for node in self.nodes)
        return r" \cdot ".join(factors)

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"

    def to_sympy(self) -> Any:
        """Return the product at normal incidence, in symbols ``n_i`` and ``Phi_i`` = n_i ω d_i / c.

        A graded medium's four elements are symbols of their own, such as ``G_1^11``. A magnetic
        medium has a permeability ``mu_i`` too, and its ``n_i`` is sqrt(ε μ).

        Returns
        -------
        sympy.MatMul
            ``doit()`` multiplies it out; t is one over element [0, 0].
        """
        sympy = optional_module("sympy", "sympy", "Chain.to_sympy")
        matrices = (node._sympy(sympy, self.magnetic) for node in self.nodes)
        return sympy.MatMul(*map(sympy.ImmutableMatrix, matrices))


def media_of(node: Node) -> tuple[int, ...]:
    """Return the numbers of the one or two media that a transfer matrix concerns.

    The front medium is 0.
    """
    return node._media


def entries(chain: Chain) -> list[Node]:
    """Return the transfer matrix of the interface in front of each layer of a stack.

    ``chain`` is the stack's product of transfer matrices. Each one returned is an ordinary
    interface, T_ij, if the layer's echoes are kept, and a modified one, M_ij, if they are dropped.
    """
    boundaries: list[Node] = [node for node in chain if isinstance(node, _Boundary)]
    return boundaries[:-1]


def kept_echoes(chain: Chain) -> list[bool]:
    """Return, for each layer, whether these transfer matrices keep its Fabry-Perot echoes."""
    return [isinstance(node, Interface) for node in entries(chain)]


def expand(chain: Chain, media: Media) -> Waves:
    """Multiply out a stack's transfer matrices, and return the waves in front of the stack.

    It starts from the one wave that leaves the stack, and works from the back to the front.
    ``media`` supplies the matrices' elements.
    """
    passing = media.field_ratio(chain.nodes[0]._media[0], chain.nodes[-1]._media[-1])
    waves = Waves(media.one, Terms(), passing, Path.none(media.frequency))
    for node in reversed(chain.nodes):
        waves = node._apply(waves, media)
    return waves
