"""A result read at a chosen frequency."""

from typing import Any

import attrs
import numpy as np


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Point:
    """A result's quantities at one frequency: numbers, or for a series arrays of its shape."""

    frequency: Any
    index: Any
    n: Any
    k: Any
    n_std: Any
    k_std: Any
    n_total_std: Any
    k_total_std: Any
    valid: Any
    permittivity: Any
    loss_tangent: Any
    absorption: Any
    conductivity: Any
    photoconductivity: Any
    sheet_conductance: Any
    sheet_conductance_std: Any
    sheet_conductance_total_std: Any

    def __repr__(self) -> str:
        if np.ndim(self.n):
            return f"<Point: {self.frequency} THz, arrays of shape {self.n.shape}>"
        text = (
            f"n = {self.n:.5g} ± {self.n_total_std:.2g}, k = {self.k:.3g} ± {self.k_total_std:.2g}"
        )
        if np.isnan(self.n):
            text = f"{self.sheet_conductance:.4g} ± {self.sheet_conductance_total_std:.2g} S"
        return f"<Point: {self.frequency:g} THz, {text}{'' if self.valid else ', not valid'}>"
