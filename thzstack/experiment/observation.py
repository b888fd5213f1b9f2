"""One measurement of a joint fit, with all that belongs to it alone."""

import attrs

from thzstack.errors import expect
from thzstack.experiment.settings import geometry_or_default, instrument_or_default
from thzstack.geometry.base import Geometry
from thzstack.geometry.transmission import Transmission
from thzstack.instrument.instrument import Instrument
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Scan, expect_scan


@attrs.frozen
class Observation:
    """A measurement and its stack, for :func:`extract_joint` and :func:`fit_dispersion`.

    Across observations, unknowns of one name are one material, and layers of one name and
    thickness are one piece.

    Parameters
    ----------
    scan
        The reference and sample traces, or a :class:`Spectrum`.
    stack
        The sample, with one or more :class:`Unknown`.
    geometry
        By default :class:`Transmission` at normal incidence.
    reference
        The stack of the reference scan; by default ``stack`` with what each unknown replaces. It
        may hold unknowns, as a bare substrate does.
    instrument
        What is known of the spectrometer's drift and beam.
    name
        What messages call it; by default "observation 1" and so on.

    Examples
    --------
    >>> import thzstack as ts
    >>> bare = ts.Stack([ts.Layer("plate", 500, ts.Unknown(name="base"))])
    >>> ts.Observation(ts.simulate(bare, 2.0), bare, name="bare").geometry
    Transmission(angle=0.0, polarization='s')
    """

    scan: Scan
    stack: Stack
    geometry: Geometry = attrs.field(
        default=Transmission(), converter=geometry_or_default, kw_only=True
    )
    reference: Stack | None = attrs.field(default=None, kw_only=True)
    instrument: Instrument = attrs.field(
        default=Instrument(), converter=instrument_or_default, kw_only=True
    )
    name: str = attrs.field(default="", kw_only=True)

    def __attrs_post_init__(self) -> None:
        """Refuse a field of the wrong type."""
        expect_scan(self.scan, "An observation's scan")
        expect(self.stack, Stack, "An observation's stack")
        expect(self.geometry, Geometry, "geometry")
        expect(self.instrument, Instrument, "instrument")
        expect(self.name, str, "An observation's name")
        if self.reference is not None:
            expect(self.reference, Stack, "reference")
