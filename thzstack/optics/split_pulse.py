"""A pulse at normal incidence on crystals whose axis lies in the plane.

Its parts along the axis and across it never mix, so each has a chain of its own, and the detector
records their sum.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.optics import fresnel
from thzstack.optics.media import Medium, crystal_of, normal_symbol, with_ray
from thzstack.optics.rays import check_axes, check_incidence, extraordinary_share
from thzstack.optics.response import Path, Response, fraction_of
from thzstack.optics.terms import Symbol, Terms

Part = tuple[float, tuple[Medium, ...]]  # a share of the field, and the media that it meets


def parts_of(media: Sequence[Medium], angle: float) -> list[Part]:
    """The leading part first. Crystals whose axis lies along the normal stay as they are."""
    turned = {
        place: (rays, rays.azimuth)
        for place, rays in enumerate(map(crystal_of, media))
        if rays and rays.azimuth is not None
    }
    if not turned:
        return [(1.0, tuple(media))]
    guide, azimuth = max(turned.values(), key=lambda item: item[0].unknowns == 1)
    check_incidence(azimuth, angle)
    check_axes([other for _, other in turned.values()])
    parts = []
    for along in (guide.extraordinary_leads, not guide.extraordinary_leads):
        met = list(media)
        for place, (rays, other) in turned.items():
            on_axis = along == bool(extraordinary_share(other - azimuth))
            met[place] = with_ray(media[place], rays.extraordinary if on_axis else rays.ordinary)
        parts.append((extraordinary_share(azimuth if along else azimuth + 90), tuple(met)))
    return [part for part in parts if part[0]]


def recorded_sum(leading: Response, other: Response, horizon: float) -> Response:
    """With the first arrival of ``leading``. The other's is a term, and may come sooner."""
    first, second = fraction_of(leading), fraction_of(other)
    lag, depth = second.path + -first.path, fresnel.wavenumber(first.frequency)
    crossings = [
        Symbol.of(
            fresnel.passage,
            x.distance * depth,
            base=normal_symbol(x.name, x.transverse),
            distance=x.distance,
        )
        for x in lag.crossings
    ]
    # Where the leading ray is the darker, the path takes the other's size, so nothing overflows.
    lift = np.maximum(lag.log.real, 0).astype(complex)
    shift = Terms.single(np.exp(lag.log - lift), *crossings, delay=lag.delay)
    return attrs.evolve(
        leading,
        path=first.path + Path(lift),
        numerator=Terms.single(np.exp(-lift)) * first.numerator.times(second.denominator, horizon)
        + shift * second.numerator.times(first.denominator, horizon),
        denominator=first.denominator.times(second.denominator, horizon),
        first_touch=min(first.first_touch, second.first_touch),
    )
