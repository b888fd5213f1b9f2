"""The one way in which results are saved, loaded and tabulated."""

import contextlib
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from thzstack.display import printable
from thzstack.errors import InputError, PathLike
from thzstack.experiment.settings import Settings
from thzstack.files.formats.saved_csv import write_csv
from thzstack.files.formats.saved_json import refusing_damage
from thzstack.results import saving
from thzstack.results.columns import data_frame


class Saveable:
    """A result that is saved whole as JSON, or in part as the table that ``_columns`` gives."""

    __slots__ = ()
    # The classes that it holds besides those which ``saving`` lists. Their names, and their
    # fields' names, are part of the file format.
    _PARTS: ClassVar[tuple[type, ...]] = ()

    def __str__(self) -> str:
        return printable(repr(self))

    def save(self, path: PathLike) -> None:
        """Write the result whole, or as a table.

        Parameters
        ----------
        path
            The file to write: ``.json`` for everything, in a form that :meth:`load` reads, or
            ``.csv`` for the table that the class describes. It replaces any file of that name,
            unless traces were read from it.

        Examples
        --------
        >>> import thzstack as ts
        >>> stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
        >>> result = ts.extract(ts.simulate(stack, 2.0), stack, (0.5, 1.5), 0.5)
        >>> result.save("slab.json")
        >>> ts.Result.load("slab.json").n.round(2).tolist()
        [2.0, 2.0, 2.0]
        """
        if saving.result_suffix(path) == ".json":
            saving.write(path, self, *self._PARTS, settings=self._inner_settings())
        else:
            write_csv(path, self._columns())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a saved result.

        Parameters
        ----------
        path
            A ``.json`` file that :meth:`save` wrote.

        Returns
        -------
        Self
            With its stack and settings, and with its traces unless they were a series.
        """
        result = saving.read(path, cls, *cls._PARTS)
        # Fields that contradict each other would otherwise fail later, and far from their file.
        with refusing_damage(path), contextlib.suppress(InputError), np.errstate(all="ignore"):
            repr(result)
            if len({np.size(column) for column in result._columns().values()}) > 1:
                raise ValueError("its columns differ in length")
        return result

    def _columns(self) -> Mapping[str, Any]:
        """Return the columns of the result's table by name."""
        raise NotImplementedError

    def _inner_settings(self) -> Settings | None:
        """Return None; a subclass that wraps another result returns that one's settings.

        They serve for a result that has no settings of its own.
        """
        return None


class Tabular(Saveable):
    """A result whose table can also be had as a pandas DataFrame."""

    __slots__ = ()

    def to_dataframe(self) -> Any:
        """Return the CSV table in memory. This needs the extra ``pandas``.

        Returns
        -------
        pandas.DataFrame
            With the rows that the class describes.
        """
        return data_frame(self._columns())
