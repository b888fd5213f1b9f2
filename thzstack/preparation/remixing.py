"""A transfer function whose unknown is the index of another mixture of the same inclusion.

Pellets of different fractions have different indices, and so has one pellet if its fraction or its
host is changed by its uncertainty. One mixture's index then serves as the variable for all. It is
better behaved than the inclusion's own, whose branches lie far apart and unevenly.
"""

from collections.abc import Callable, Mapping
from typing import Any

import attrs

from thzstack.arrays import Complexes, Floats
from thzstack.optics.terms import Unknowns, named
from thzstack.optics.transfer import TransferFunction
from thzstack.sample.dilution import Mixing, Mixtures

#: By an unknown's name, the mixture whose index the variable is, and the one that the pulse meets.
Remixings = Mapping[str, tuple[Mixing, Mixing]]


@attrs.frozen(eq=False)
class _Remixed(TransferFunction):
    """A transfer function that first converts each unknown to the index that the pulse meets."""

    remixings: Remixings = attrs.field(kw_only=True)

    def parts(self, unknown: Unknowns) -> tuple[Complexes, Complexes]:
        """Return the transfer function as (exponent, factor), at the converted unknowns."""
        converted = {
            name: variable.remixed(named(unknown, name), met)
            for name, (variable, met) in self.remixings.items()
        }
        if isinstance(unknown, Mapping):
            return super().parts({**unknown, **converted})
        return super().parts(*converted.values())

    def mapped(self, pick: Callable[[Any], Any]) -> TransferFunction:
        """Return a copy with ``pick`` applied to each of its arrays, the hosts' among them."""

        def picked(mixing: Mixing) -> Mixing:
            return Mixing(mixing.mixture, pick(mixing.host)) if mixing.mixture else mixing

        remixings = {
            name: (picked(old), picked(new)) for name, (old, new) in self.remixings.items()
        }
        return _Remixed(**attrs.asdict(super().mapped(pick), recurse=False), remixings=remixings)


def remixed(
    transfer: TransferFunction, frequency: Floats, variables: Mixtures, met: Mixtures
) -> TransferFunction:
    """Return a transfer function that takes the index of another mixture of the same inclusion.

    ``transfer`` is a function of the indices of the mixtures ``met``, which its stacks hold. The
    result is one of the indices of the mixtures ``variables``. Both are by the unknown's name.
    Where the two are the same, as they are without any mixture, ``transfer`` itself is returned.
    """
    remixings = {
        name: (Mixing.of(variables[name], frequency), Mixing.of(mixture, frequency))
        for name, mixture in met.items()
        if variables.get(name, mixture) != mixture
    }
    if not remixings:
        return transfer
    return _Remixed(**attrs.asdict(transfer, recurse=False), remixings=remixings)
