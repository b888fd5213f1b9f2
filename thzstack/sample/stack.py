"""The sample, from front to back."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from thzstack.arrays import Complexes
from thzstack.display import html_table, text_table
from thzstack.echoes.explanation import Explanation, chain_for, explain
from thzstack.errors import InputError, suggestion
from thzstack.geometry.base import Geometry
from thzstack.optics.nodes import Chain
from thzstack.sample.crystal import Uniaxial, rays_of
from thzstack.sample.graded import Graded
from thzstack.sample.layer import Layer
from thzstack.sample.magnetic import Magnetic
from thzstack.sample.materials import Constant, Unknown
from thzstack.sample.mixtures import Mixture
from thzstack.sample.multilayer import Multilayer, Part, check_layer_count, positions_of, slabs_of
from thzstack.sample.named import NamedMaterial
from thzstack.sample.numeric import coherent_optics
from thzstack.traces.measurement import Scan
from thzstack.units import whole_number

_HEADINGS = ("layer", "thickness", "material")


@attrs.frozen
class Stack(Multilayer):
    """Layers between two half-spaces, in the order in which the pulse meets them.

    ``+`` joins stacks and layers, ``*`` repeats a period, and ``stack["name"]`` finds a layer.
    ``print`` shows it as a table.

    Parameters
    ----------
    layers
        :class:`Layer` and :class:`Sheet` objects; there may be none.
    front, back
        The media on either side, each an index n + ik or a :class:`Material`; by default air. The
        back may be :class:`Unknown`.

    Examples
    --------
    >>> import thzstack as ts
    >>> stack = ts.Stack([ts.Layer("film", 20, ts.Unknown()), ts.Layer("quartz", "1 mm", 1.95)])
    >>> stack.thickness, stack["film"].is_unknown
    (1020.0, True)
    >>> print(stack)
    layer    thickness  material
    (front)             air
    film     20 um      unknown
    quartz   1 mm       n = 1.95
    (back)              air
    """

    def __str__(self) -> str:
        """Return the table of its media, from front to back."""
        return text_table([_HEADINGS, *rows_of(self)])

    def _repr_html_(self) -> str:
        """Return the table of its media that a notebook shows."""
        return html_table("Stack, from front to back", _HEADINGS, rows_of(self))

    def __len__(self) -> int:
        return len(self.layers)

    def __bool__(self) -> bool:
        return True  # a bare interface is a stack too

    def __iter__(self) -> Iterator[Part]:
        return iter(self.layers)

    def __getitem__(self, key: str | int) -> Part:
        return self.layers[positions_of(self, key)[0] if isinstance(key, str) else key]

    def __add__(self, other: "Stack | Part") -> "Stack":
        """Return this stack followed by a layer, a sheet, or the layers of another stack.

        The front medium is this stack's. If ``other`` is a stack, it supplies the back medium.
        """
        if isinstance(other, Stack):
            return Stack(self.layers + other.layers, self.front, other.back)
        return attrs.evolve(self, layers=(*self.layers, other))

    def __radd__(self, other: Part) -> "Stack":
        return attrs.evolve(self, layers=(other, *self.layers))

    def __mul__(self, count: int) -> "Stack":
        check_layer_count(whole_number(count, "The number of periods", least=0) * len(self))
        return attrs.evolve(self, layers=self.layers * count if self.layers else ())

    __rmul__ = __mul__

    @property
    def thickness(self) -> float:
        """The total thickness of all layers, in um."""
        return sum(layer.thickness for layer in slabs_of(self))

    def replace(self, name: str, layer: Part | None = None, /, **changes: Any) -> "Stack":
        """A copy in which every layer of one name is replaced or changed.

        Parameters
        ----------
        name
            The name of the layers.
        layer
            The :class:`Layer` or :class:`Sheet` to put in their place; by default they stay.
        **changes
            New values for their fields, such as ``thickness`` in um or ``index``.

        Returns
        -------
        Stack
            The changed copy.
        """
        parts = list(self.layers)
        for position in positions_of(self, name):
            new = layer or parts[position]
            for key in changes.keys() - attrs.fields_dict(type(new)):
                raise InputError(
                    f"A layer has no {key!r}. {suggestion(key, attrs.fields_dict(type(new)))}"
                )
            parts[position] = attrs.evolve(new, **changes)
        return attrs.evolve(self, layers=parts)

    def chain(
        self,
        scan: Scan | None = None,
        model: str = "gated",
        geometry: Geometry | None = None,
    ) -> Chain:
        """The product of matrices that a model gives for a scan.

        Parameters
        ----------
        scan
            The measurement. Without one, all echoes stay, except under ``"spm"``; ``"mtmm"`` needs
            one.
        model, geometry
            As for :func:`extract`.

        Returns
        -------
        Chain
            With T_ij where layer j's echoes are kept, and M_ij where they are not.
        """
        return chain_for(self, scan, model, geometry)

    def explain(
        self, scan: Scan, model: str = "gated", geometry: Geometry | None = None
    ) -> Explanation:
        """Which layers' echoes a scan holds, before any fit.

        Parameters
        ----------
        scan
            The measurement. Its pulse delay gives the unknown's group index.
        model, geometry
            As for :func:`extract`.

        Returns
        -------
        Explanation
            It prints as a table of each layer's thickness, threshold, round trip and verdict.

        Examples
        --------
        >>> import thzstack as ts
        >>> stack = ts.Stack([ts.Layer("film", 100, ts.Unknown()), ts.Layer("base", "5 mm", 2)])
        >>> explanation = stack.explain(ts.simulate(stack, 1.5))
        >>> [(layer.name, layer.echoes) for layer in explanation.layers]
        [('film', True), ('base', False)]
        """
        return explain(self, scan, model, geometry)

    def transmission(
        self,
        frequency: ArrayLike,
        angle: float = 0.0,
        polarization: str = "s",
        *,
        chain: Chain | None = None,
    ) -> Complexes:
        """The amplitude t of a stack with no unknown.

        Parameters
        ----------
        frequency
            In THz, above zero: a number or an array.
        angle
            The angle of incidence in the front medium, in degrees from the normal.
        polarization
            ``"s"`` or ``"p"``.
        chain
            Which echoes to keep; by default all that the layers allow.

        Returns
        -------
        numpy.ndarray
            The field at the back face over the incident one, in the shape of ``frequency``.
        """
        response = coherent_optics(self, frequency, chain).transmission(angle, polarization)
        return response.values().reshape(np.shape(frequency))

    def reflection(
        self,
        frequency: ArrayLike,
        angle: float = 0.0,
        polarization: str = "s",
        *,
        chain: Chain | None = None,
    ) -> Complexes:
        """The amplitude r of a stack with no unknown.

        Parameters
        ----------
        frequency
            In THz, above zero: a number or an array.
        angle
            The angle of incidence in the front medium, in degrees from the normal.
        polarization
            ``"s"`` or ``"p"``.
        chain
            Which echoes to keep; by default all that the layers allow.

        Returns
        -------
        numpy.ndarray
            The reflected field over the incident one, in the shape of ``frequency``.
        """
        response = coherent_optics(self, frequency, chain).reflection(angle, polarization)
        return response.values().reshape(np.shape(frequency))


def rows_of(stack: Stack) -> list[tuple[str, str, str]]:
    """Return the name, thickness and material of each medium in words, half-spaces included."""
    rows = [
        (part.name, _thickness_text(part), _material_text(part.index))
        if isinstance(part, Layer)
        else (part.name, "sheet", "unknown" if part.is_unknown else f"{part.conductance:.4g} S")
        for part in stack
    ]
    front, back = (_material_text(side) for side in (stack.front, stack.back))
    return [("(front)", "", front), *rows, ("(back)", "", back)]


def _thickness_text(layer: Layer) -> str:
    uncertainty = f" ± {_length_text(layer.thickness_std)}" if layer.thickness_std else ""
    return _length_text(layer.thickness) + uncertainty


def _length_text(um: float) -> str:
    return f"{um:g} um" if um < 1e3 else f"{um / 1e3:g} mm"


def _material_text(material: object) -> str:
    """Return a short description of a material or an unknown, for a table."""
    if isinstance(material, Unknown):
        replaced = _material_text(material.replaces)
        unknown = f"unknown {material.name!r}" if material.name else "unknown"
        return unknown if replaced == "air" else f"{unknown}, in place of {replaced}"
    if isinstance(material, Graded):
        surface = material.surface
        if isinstance(surface, Unknown):  # it replaces the bulk, which is named anyway
            surface = attrs.evolve(surface, replaces=1)
        return (
            f"{_material_text(surface)} at the {material.face} face, decaying over "
            f"{_length_text(material.depth)} to {_material_text(material.bulk)}"
        )
    if isinstance(material, Magnetic):
        dielectric, permeability = map(_material_text, rays_of(material))
        return f"{dielectric}, with the permeability {permeability}"
    if isinstance(material, Mixture) and material.fraction is not None:
        are_spheres = material.depolarization == 1 / 3
        shape = "" if are_spheres else f", depolarization {material.depolarization:.3g}"
        return (
            f"{_material_text(material.inclusion)}, {material.fraction:.3g} of the volume, in "
            f"{_material_text(material.host)} ({type(material).__name__}{shape})"
        )
    if type(material) is Uniaxial:
        ordinary, extraordinary = map(_material_text, rays_of(material))
        axis = "along the normal" if material.axis == "normal" else f"at {material.axis:g} degrees"
        return f"crystal with its axis {axis}; o: {ordinary}; e: {extraordinary}"
    if isinstance(material, NamedMaterial):
        return material.name
    if not isinstance(material, Constant):
        return repr(material)
    n, k = material.value.real, material.value.imag
    return "air" if material.value == 1 else f"n = {n:g}" + (f", k = {k:g}" if k else "")
