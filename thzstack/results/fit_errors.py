"""The methods that all fits of parameters share: the budget, and derived quantities."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from thzstack.errors import InputError
from thzstack.results.error_breakdown import Nuisance
from thzstack.results.fitted_numbers import OLD_FILE_TEXT, FittedNumbers
from thzstack.sample.dispersion import Drude
from thzstack.solvers.expressions import Expression

# By the unit of a Drude term's σ0, the factor that makes ``Drude.density`` give carriers per cm³
# for a layer, and per cm² for a sheet.
_DENSITY_FACTORS = {"S/m": 1.0, "S": 100.0}
# The ends of the names of those nuisances that a user can also ask for.
_MAY_BE_FREE = (".thickness", ".fraction", "delay", "gain")


class TableWithSynonyms(dict[str, dict[str, Any]]):
    """A dict that also answers to the keys of ``further``, without listing them."""

    def __init__(
        self, listed: Mapping[str, dict[str, Any]], further: Mapping[str, dict[str, Any]]
    ) -> None:
        super().__init__(listed)
        self._further = further

    def __missing__(self, key: str) -> dict[str, Any]:
        return self._further[key]


class FitErrors:
    """The methods that every fit of parameters has for their errors."""

    __slots__ = ()

    if TYPE_CHECKING:

        @property
        def _nuisance(self) -> Nuisance | None: ...

    def _numbers(self) -> FittedNumbers:
        """Return the fit's values, with all that it knows of their errors."""
        raise NotImplementedError

    @property
    def budget(self) -> dict[str, dict[str, Any]]:
        """Each value's errors, as ``budget[name][source]``. Their squares sum to the total's.

        The largest source comes first. Over a series, each is an array like the value. A fit that
        an earlier release saved has only ``"total"``, and so has a value whose error is infinite.
        """
        numbers = self._numbers()
        budget = {name: numbers.errors_by_source(name) for name in numbers.values}
        further = {synonym: budget[name] for synonym, name in numbers.synonyms.items()}
        return TableWithSynonyms(budget, further)

    @property
    def nuisance(self) -> Nuisance:
        """The (value, total error) of all that was fitted and not asked for, by name.

        ``"delay"`` is how many ps late the sample's trace is, ``"gain"`` the factor by which it is
        too strong, and ``"beam"`` the mean sin² of the rays' angles. A layer may have
        ``"LAYER.thickness"`` and ``"LAYER.mismatch"`` in um, ``"LAYER.echo_lag"`` in ps, and
        ``"LAYER.echo_size"``, the logarithm of a factor on its echo. What belongs to one of several
        observations begins with its name. What is stated as exact is not fitted, and not listed.
        """
        if self._nuisance is None:
            raise InputError(OLD_FILE_TEXT.format("its nuisance parameters"))
        return dict(self._nuisance)

    def derive(self, expression: str) -> tuple[Any, Any]:
        """Return a quantity that follows from the fitted values, with its total error.

        Parameters
        ----------
        expression
            Arithmetic on the names of the fitted values, such as ``"1 / film.scattering_time"``.
            It may hold ``+ - * / **``, brackets, pi, sqrt, exp, log, abs, sin, cos, tan, arctan,
            sinh, cosh and tanh.

        Returns
        -------
        value, error
            Numbers, or arrays over a series. The error allows for the values' correlations.
        """
        numbers = self._numbers()
        meanings = {**numbers.synonyms, **{name: name for name in numbers.values}}
        for name in self._nuisance or ():
            is_named = re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", str(expression))
            if is_named and name not in meanings and name.endswith(_MAY_BE_FREE):
                raise InputError(
                    f"The fit kept no correlations of {name!r}, since it was not asked for. Name "
                    "it in fit_model's free, where its stated uncertainty still holds it. Its "
                    "value as a plain number would give a wrong error."
                )
        formula = Expression.of(expression, meanings)
        return numbers.propagated(
            lambda values: formula({name: values[meanings[name]] for name in formula.names}),
            list(dict.fromkeys(meanings[name] for name in formula.names)),
        )


class MaterialFitErrors(FitErrors):
    """The further methods of a fit whose values may be those of a dispersion model."""

    __slots__ = ()

    if TYPE_CHECKING:

        @property
        def units(self) -> dict[str, str]: ...

    def carriers(self, effective_mass: float) -> dict[str, tuple[Any, Any]]:
        """Return the density N = σ0 m* / (e² τ) and mobility μ = e τ / m* of each conducting term.

        Parameters
        ----------
        effective_mass
            m* in free-electron masses, such as 0.26 for electrons in silicon. It is taken as exact.

        Returns
        -------
        dict
            ``"density"`` in 1/cm³ (1/cm² for a sheet) and ``"mobility"`` in cm²/(V s), each as
            (value, total error), which are arrays over a series. Several terms are numbered as
            their parameters are, and those of several layers begin with the layer's name.
        """
        # The name of each conducting term's scattering time, by the name of its σ0.
        times = {
            name: "scattering_time".join(name.rsplit("conductivity", 1))
            for name, unit in self.units.items()
            if unit in _DENSITY_FACTORS
        }
        if not times or not set(times.values()) <= set(self.units):
            raise InputError(
                "Density and mobility need a Drude or Drude-Smith term, with both its conductivity "
                "and its scattering_time among the fit's values."
            )
        has_one_layer = len({name.rpartition(".")[0] for name in times}) == 1
        carriers = {}
        for name, time in times.items():
            label = name.rpartition(".")[2] if has_one_layer else name
            for quantity, pair in self._carriers_of_term(name, time, effective_mass).items():
                carriers[quantity.join(label.rsplit("conductivity", 1))] = pair
        return carriers

    def _carriers_of_term(
        self, conductivity: str, time: str, effective_mass: float
    ) -> dict[str, tuple[Any, Any]]:
        """Return a Drude term's carrier "density" and "mobility", each as (value, error).

        ``conductivity`` and ``time`` are the names of its fitted σ0 and τ. ``effective_mass`` is in
        free-electron masses. The density is in 1/cm³ (1/cm² for a sheet), and the mobility in
        cm²/(V s).
        """
        # N is in proportion to σ0 / τ and μ to τ, so a term with both equal to 1 gives the factors.
        unit_term = Drude(_DENSITY_FACTORS[self.units[conductivity]], 1.0)
        density, mobility = unit_term.density(effective_mass), unit_term.mobility(effective_mass)
        numbers = self._numbers()
        return {
            "density": numbers.propagated(
                lambda values: density * values[conductivity] / values[time], [conductivity, time]
            ),
            "mobility": numbers.propagated(lambda values: mobility * values[time], [time]),
        }
