"""What the catalogue needs for mixtures: their uncertain volume fractions, and their hosts."""

from collections.abc import Collection, Iterable, Iterator

from thzstack.experiment.changes import Address, Position, address_of, varies
from thzstack.experiment.experiment import Experiment
from thzstack.sample.crystal import rays_of
from thzstack.sample.material_errors import named_in
from thzstack.sample.material_parameters import parameters_of
from thzstack.sample.materials import Constant, Material, Unknown
from thzstack.sample.mixtures import FRACTION_SOURCE, Mixture, mixture_of
from thzstack.solvers.declarations import Component, Declaration
from thzstack.solvers.parameters import Parameter, Parameters, Role, Source


def fraction_priors(
    media: Iterable[tuple[str, Position, Material | Unknown]], asked: Collection[Address]
) -> Iterator[Parameter]:
    """Yield a parameter with a prior for each volume fraction that is given as uncertain.

    ``media`` has the name, position and material of every medium of some measurements. Equal
    mixtures are taken to be of one batch, and share their error. A fraction is left out if it is in
    ``asked``, the inputs that the user has freed, tied or fixed.
    """
    # A user's material need not be hashable, so the groups are found by comparing.
    keys: list[tuple[object, str]] = []
    groups: list[tuple[str, Declaration, list[Address]]] = []
    for name, position, medium in media:
        for place, material in _holders(position, medium):
            for key, declaration in parameters_of(material).items():
                address = Address(place, declaration.quantity)
                if declaration.quantity.source != FRACTION_SOURCE or address in asked:
                    continue
                batch = mixture_of(material) or material, key
                if batch not in keys:
                    keys.append(batch)
                    groups.append((f"the {key} of {name!r}", declaration, []))
                groups[keys.index(batch)][2].append(address)
    for name, declaration, addresses in groups:
        yield Parameter(
            name,
            dict.fromkeys(addresses, 1.0),
            declaration.value or 0.0,
            low=declaration.low,
            high=declaration.high,
            std=declaration.std,
            role=Role.NUISANCE,
            source=Source(FRACTION_SOURCE),
            scale=declaration.scale,
        )


def with_hosts_fitted(parameters: Parameters, experiments: Iterable[Experiment]) -> Parameters:
    """Return the parameters with the index of each mixture's named host free, within its error.

    A host fills most of a mixture, so a trace shows its loss far better than a table does. If that
    were held, a model of the inclusion would have to bend to it, and get enormous errors.
    """
    media = (medium for experiment in experiments for _, _, medium in experiment.media())
    mixtures = (mixture_of(ray) or ray for medium in media for ray in (medium, *rays_of(medium)))
    hosts = named_in(*(mixture.host for mixture in mixtures if isinstance(mixture, Mixture)))
    columns = [
        column
        for column, parameter in enumerate(parameters)
        if varies(parameter, Component.NAMED_MATERIAL) and address_of(parameter).key in hosts
    ]
    if not columns:
        return parameters
    return parameters.changed(columns, role=Role.NUISANCE, has_firm_prior=True)


def _holders(
    position: Position, medium: Material | Unknown
) -> Iterator[tuple[Position, Material | Unknown]]:
    """Yield a medium and each index within it, such as a crystal's two, with their positions."""
    if type(medium) is Constant:  # by far the commonest, and every fit comes this way
        return
    yield position, medium
    for ray, material in enumerate(rays_of(medium)):
        if material is not medium:
            yield (
                Position(position.observation, position.in_reference, position.medium, ray),
                material,
            )
