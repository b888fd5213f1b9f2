"""Complex refractive indices of layered samples from terahertz time-domain spectroscopy.

The public names are those in ``__init__.pyi`` and :mod:`thzstack.testing`. Each loads on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
