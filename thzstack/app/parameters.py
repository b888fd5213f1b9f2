"""Which parameters are free, with their bounds and ties, whatever they are called at the moment.

The library calls a parameter by its layer's name and its term's position, as in "film.centre_2".
Both change as the user edits. So the form knows a parameter by the identity of what it belongs to,
and spells out the names only for the job and for the screen.
"""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import attrs

from thzstack.app.entries import LayerEntry, MediumEntry, parameter_value_of
from thzstack.errors import InputError

#: The library's key for a tie.
TIE = "expr"
#: Stands in a tie for the layer or the term that a parameter belonged to.
_REMOVED = "(removed)"


class ParameterKey(NamedTuple):
    """One parameter: the identity of its layer, medium or term, and its name within that.

    ``owner`` is None for a parameter of the set-up, such as "delay".
    """

    owner: int | None
    name: str


class NamedMedium(NamedTuple):
    """A medium under the name that the library gives it. A half-space has no ``layer``."""

    name: str
    medium: MediumEntry
    layer: LayerEntry | None = None


#: A formula, as its plain pieces of text and the parameters between them.
Tie = tuple[str | ParameterKey, ...]


@attrs.frozen
class ParameterNames:
    """Translates between the library's names of parameters and their keys, for these media."""

    media: list[NamedMedium]

    def keys_of(self, name: str) -> list[ParameterKey]:
        """Return the keys of the parameters that a name such as "glass.thickness" stands for.

        A key identifies a parameter however its layer is renamed. There are several keys if layers
        share a name. As in the library, such layers share their thickness as a parameter, and share
        their material's parameters if their materials are stated alike.
        """
        prefixes = [named.name for named in self.media if name.startswith(f"{named.name}.")]
        if not prefixes:
            return [ParameterKey(None, name)]
        prefix = max(prefixes, key=len)
        parameter = name.removeprefix(f"{prefix}.")
        namesakes = [named for named in self.media if named.name == prefix]
        slabs = [named.layer for named in namesakes if named.layer and not named.layer.is_sheet]
        if parameter == "thickness" and slabs:
            return [ParameterKey(layer.identity, parameter) for layer in slabs]
        alike = [named.medium for named in namesakes if named.medium == namesakes[0].medium]
        return [key_in(medium, parameter) for medium in alike]

    def name_of(self, key: ParameterKey) -> str | None:
        """Return the name, such as "film.n", of the parameter with this key.

        The result is None if the parameter's layer or dispersion term was removed.
        """
        if key.owner is None:
            return key.name
        for prefix, medium, layer in self.media:
            is_layers = layer is not None and layer.identity == key.owner and not layer.is_sheet
            if is_layers or medium.identity == key.owner:
                return f"{prefix}.{key.name}"
            if any(term.identity == key.owner for term in medium.terms):
                for name in medium.model_values():
                    if key_in(medium, name) == key:
                        return f"{prefix}.{name}"
        return None

    def tie_from(self, formula: str) -> Tie:
        """Split a formula that ties one parameter to others into text and parameters' keys.

        Each name such as "film.n" becomes a key, so that the tie survives a layer's renaming.
        """
        prefixes = sorted((named.name for named in self.media), key=len, reverse=True)
        any_prefix = "|".join(map(re.escape, prefixes))
        pieces = re.split(rf"(?<![\w.])((?:{any_prefix})\.[\w.]+)", formula)
        # With one group in the pattern, every second piece is a name.
        return tuple(
            self.keys_of(piece)[0] if index % 2 else piece for index, piece in enumerate(pieces)
        )

    def formula_of(self, tie: Tie) -> str:
        """Return, as text, the formula that ties a parameter to others.

        ``tie`` is a sequence of pieces of text and parameters' keys. Each key is written as the
        name that its parameter has now, or is marked as removed if that no longer exists.
        """
        texts = []
        for piece in tie:
            if isinstance(piece, ParameterKey):
                texts.append(self.name_of(piece) or f"{_REMOVED}.{piece.name}")
            else:
                texts.append(piece)
        return "".join(texts)


def key_in(medium: MediumEntry, parameter: str) -> ParameterKey:
    """Return the key that identifies a medium's parameter, such as "n" or "centre_2".

    The key names the parameter's owner. A dispersion term owns its parameters, but the background
    permittivity belongs to the medium, so that it outlasts the removal of any term.
    """
    holders = medium.model_values()
    if parameter in holders and parameter != "background":
        term, name = holders[parameter]
        return ParameterKey(term.identity, name)
    return ParameterKey(medium.identity, parameter)


@attrs.frozen
class Limits:
    """What was typed for one free parameter: ``texts`` by keys such as "min", and its tie."""

    texts: dict[str, str] = attrs.Factory(dict)
    tie: Tie = ()

    def with_text(self, key: str, text: str, names: ParameterNames) -> "Limits":
        """Return a copy of a fit parameter's entries, with new text for a key like "min".

        The key "expr" sets the formula that ties this parameter to others. ``names`` is used to
        look up the parameters that this formula names.
        """
        if key == TIE:
            return Limits(self.texts, names.tie_from(text))
        return Limits(self.texts | {key: text}, self.tie)

    def as_typed(self, names: ParameterNames) -> dict[str, str]:
        """Return what the user typed for a fit parameter, by keys such as "min" and "max".

        Blank entries are left out. Any formula that ties the parameter to others stands under
        "expr". ``names`` supplies the current names of the parameters in that formula.
        """
        texts = self.texts | {TIE: names.formula_of(self.tie)}
        return {key: text for key, text in texts.items() if text.strip()}


@attrs.define
class FreeParameters:
    """The parameters to fit, in the order in which they were ticked.

    ``shared`` lists those that have one value for a whole series. Each change applies to all the
    parameters that bear one name at that moment, since the library fits those as one.
    """

    limits: dict[ParameterKey, Limits] = attrs.Factory(dict)
    shared: list[ParameterKey] = attrs.Factory(list)

    def by_name(self, names: ParameterNames) -> dict[str, ParameterKey]:
        """Return a dict from name to key for each free parameter that still exists.

        Editing the stack can rename or remove a parameter, so ``names`` tells what each is called
        now. Where several keys have one name, the one that was freed first is given.
        """
        keys: dict[str, ParameterKey] = {}
        for key in self.limits:
            if (name := names.name_of(key)) is not None:
                keys.setdefault(name, key)
        return keys

    def shared_names(self, names: ParameterNames) -> list[str]:
        """Return the names of the parameters that keep one value over a whole series.

        An edit of the stack can rename a parameter, so ``names`` tells what each is called now. One
        whose layer or term was deleted is left out.
        """
        return list(dict.fromkeys(filter(None, map(names.name_of, self.shared))))

    def add(self, keys: Iterable[ParameterKey]) -> None:
        """Make the parameters with these keys free in the fit, with no bounds.

        Other parameters that have the same names are not changed.
        """
        self.limits |= dict.fromkeys(keys, Limits())

    def set_free(self, key: ParameterKey, is_free: bool, names: ParameterNames) -> None:
        """Free or fix a parameter in the fit, together with all others of the same name.

        Either way, they lose any bounds or formula, and are no longer shared along a series.
        ``names`` translates between parameters' keys and their names.
        """
        for namesake in self._namesakes(key, names):
            self.forget(namesake)
            if is_free:
                self.limits[namesake] = Limits()

    def set_limit(self, key: ParameterKey, limit: str, text: str, names: ParameterNames) -> None:
        """Set a free parameter's bound or formula to the ``text`` that the user typed.

        ``limit`` says which, such as "min", "max" or "expr" (a formula that ties it to other
        parameters). All parameters of the same name get the same settings. ``names`` translates
        between parameters' keys and their names.
        """
        limits = self.limits.get(key, Limits()).with_text(limit, text, names)
        self.limits |= dict.fromkeys(self._namesakes(key, names), limits)

    def set_shared(self, key: ParameterKey, is_shared: bool, names: ParameterNames) -> None:
        """Set whether a free parameter has one value for all traces of a series.

        This applies to all parameters of the same name. ``names`` translates between parameters'
        keys and their names.
        """
        namesakes = self._namesakes(key, names)
        self.shared = [other for other in self.shared if other not in namesakes]
        if is_shared:
            self.shared += [namesake for namesake in namesakes if namesake in self.limits]

    def forget(self, key: ParameterKey) -> None:
        """Stop fitting one parameter, and drop its bounds and any formula that ties it.

        It is also no longer shared along a series. Other parameters of the same name are not
        changed.
        """
        self.limits.pop(key, None)
        self.shared = [other for other in self.shared if other != key]

    def _namesakes(self, key: ParameterKey, names: ParameterNames) -> list[ParameterKey]:
        """Return this key and all others whose parameter has the same name at the moment.

        The list is empty if the parameter's layer or dispersion term was removed.
        """
        name = names.name_of(key)
        if name is None:
            return []
        in_use = [other for other in (*self.limits, *self.shared) if names.name_of(other) == name]
        return list(dict.fromkeys([key, *names.keys_of(name), *in_use]))

    def spell_out(self, known: Iterable[str], names: ParameterNames) -> None:
        """Replace each wildcard, such as "film.*", by all that material's parameters.

        This is done among the free parameters and among those shared along a series. ``known`` has
        the names of all the parameters that could be fitted. ``names`` translates between
        parameters' names and their keys.
        """
        of_materials = [
            name for name in known if not name.endswith((".thickness", ".axis", ".depth"))
        ]

        def meant_by(key: ParameterKey) -> list[ParameterKey]:
            """Return the keys of the parameters that a wildcard such as "film.*" stands for.

            If ``key`` is no wildcard or matches nothing, the list holds just ``key``.
            """
            pattern = names.name_of(key)
            covered = [name for name in of_materials if f"{name.rpartition('.')[0]}.*" == pattern]
            return [each for name in covered for each in names.keys_of(name)] or [key]

        self.limits = {
            key: self.limits.get(key, limits)
            for pattern, limits in self.limits.items()
            for key in meant_by(pattern)
        }
        self.shared = [key for pattern in self.shared for key in meant_by(pattern)]

    def table(self, names: ParameterNames, *, is_series: bool) -> dict[str, Any]:
        """Return the job file's ``[parameters]`` table, which is empty if nothing is free.

        It lists each free parameter with its bounds or formula, under the name that ``names`` gives
        it. If ``is_series``, it also lists those that have one value for the whole series. Raises
        InputError if parameters of the same name have different bounds or formulas.
        """
        free: dict[str, dict[str, Any]] = {}
        for key, limits in self.limits.items():
            if (name := names.name_of(key)) is None:
                continue
            table = _limits_table(name, key, limits.as_typed(names))
            if free.setdefault(name, table) != table:
                raise InputError(
                    f"Layers of one name are fitted as one, but these have different bounds or "
                    f"ties for {name}. Rename one, or retype a bound to set it for both."
                )
        if not free:
            return {}
        shared = self.shared_names(names) if is_series else []
        return {"free": free} | ({"shared": shared} if shared else {})


def _limits_table(name: str, key: ParameterKey, texts: dict[str, str]) -> dict[str, Any]:
    """Return the job file's table of bounds or formula for the parameter ``name``.

    ``texts`` holds what the user typed, under keys such as "min", "max" and "expr". ``key``
    identifies the parameter, whose kind decides how a number is read. Raises InputError if the
    formula refers to a parameter that was removed.
    """
    if _REMOVED in texts.get(TIE, ""):
        raise InputError(f"{name} is tied to a number that was removed. Change its Tied to.")
    return {
        limit: text.strip() if limit == TIE else parameter_value_of(text, key.name)
        for limit, text in texts.items()
    }
