"""An unknown as the inclusion of a mixture, such as a powder pressed with polyethylene.

The pulse meets the mixture, so the roots, their branches and their echoes are all the mixture's.
The mixing rule is then solved for the inclusion's index ñ_i, and each error of the mixture's
index ñ is carried over by the slope dñ_i / dñ.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.fresnel import forward_root
from thzstack.sample.crystal import unknown_rays
from thzstack.sample.materials import Held, checked_index
from thzstack.sample.mixtures import Mixture, mixed, mixture_of, unmixed
from thzstack.sample.multilayer import Multilayer, indices_of

#: By each unknown's name, the mixture whose inclusion it is, or None if it is pure.
Mixtures = Mapping[str, Mixture | None]

#: The relative step of a finite difference in a mixing rule, well clear of rounding.
MIXING_STEP = 1e-6


def mixtures_in(*stacks: Multilayer) -> dict[str, Mixture | None]:
    """Return the mixture that each unknown material in some stacks is part of, by its name.

    A pure unknown gets None. An unknown that is mixed in two different ways there is refused.
    """
    mixtures: dict[str, Mixture | None] = {}
    for index in (index for stack in stacks for index in indices_of(stack)):
        for unknown in unknown_rays(index):
            mixture = mixture_of(index)
            if mixtures.setdefault(unknown.name, mixture) != mixture:
                raise InputError(
                    "One measurement holds the same unknown in two different mixtures, or both "
                    "mixed and pure. Give those layers the same mixture, or put a model such as "
                    "Lorentz() in the unknown's place and use fit_model."
                )
    return mixtures


def mixture_in(stack: Multilayer) -> Mixture | None:
    """Return the mixture whose inclusion is a stack's one unknown, or None if there is none."""
    return next(iter(mixtures_in(stack).values()), None)


class Mixing(NamedTuple):
    """A ``mixture``'s rule, with its ``host``'s permittivity at each frequency.

    If ``mixture`` is None the unknown is pure, and the layer's index is the inclusion's.
    """

    mixture: Mixture | None
    host: Any = None

    @classmethod
    def of(cls, mixture: Mixture | None, frequency: Floats) -> Self:
        """Return a mixture's rule with its host's permittivity at ``frequency`` in THz."""
        if mixture is None:
            return cls(None)
        return cls(mixture, checked_index(Held(mixture.host), frequency) ** 2)

    def _mixed(self, inclusion: Complexes) -> Complexes:
        """Return the layer's permittivity, given the inclusion's."""
        if self.mixture is None:
            return inclusion
        return mixed(self.mixture, self.host, inclusion, self.mixture.fraction or 0.0)

    def _unmixed(self, layer: Complexes) -> Complexes:
        """Return the inclusion's permittivity, given the layer's."""
        return layer if self.mixture is None else unmixed(self.mixture, self.host, layer)

    @np.errstate(all="ignore")  # a point without a root stays without one
    def inclusion_index(self, layer: Complexes) -> Complexes:
        """Return the n + ik of a mixture's inclusion, given that of the whole ``layer``."""
        return layer if self.mixture is None else forward_root(self._unmixed(layer**2))

    @np.errstate(all="ignore")
    def layer_index(self, inclusion: Complexes) -> Complexes:
        """Return the n + ik of a layer of the mixture, given that of its ``inclusion``."""
        return inclusion if self.mixture is None else forward_root(self._mixed(inclusion**2))

    @np.errstate(all="ignore")
    def slope(self, layer: Complexes) -> Complexes:
        """Return dñ_inclusion / dñ_mixture, where the mixture's index is ``layer``."""
        if self.mixture is None:
            return np.ones(layer.shape, complex)
        above, below = (self._unmixed(layer**2 * (1 + side * MIXING_STEP)) for side in (1, -1))
        return np.asarray((above - below) / (2 * MIXING_STEP * layer * self.inclusion_index(layer)))

    @np.errstate(all="ignore")
    def remixed(self, layer: Complexes, other: "Mixing") -> Complexes:
        """Return what a layer's index would be if its inclusion were mixed the ``other`` way."""
        if other.mixture == self.mixture:
            return layer
        inclusion = self._unmixed(layer**2)
        # As a ratio it stays smooth for the unphysical indices that a search passes through.
        return np.asarray(layer * np.sqrt(other._mixed(inclusion) / self._mixed(inclusion)))


def inclusion_rows(
    mixtures: Sequence[Mixture | None], frequency: Floats, layers: Complexes
) -> tuple[Complexes, Complexes]:
    """Solve each mixture's rule for its inclusion's index, and return that with its slope.

    The slope is the derivative by the mixture's index. ``layers`` holds those indices, and is
    (rows, frequencies). ``mixtures`` has one entry for each row, or one for all.
    """
    mixings = [Mixing.of(mixture, frequency) for mixture in mixtures]
    pairs = list(zip(mixings, np.split(layers, len(mixings)), strict=True))
    indices = np.concatenate([mixing.inclusion_index(rows) for mixing, rows in pairs])
    return indices, np.concatenate([mixing.slope(rows) for mixing, rows in pairs])
