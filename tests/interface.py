"""Records what a release offers, and finds what a later version has broken of that.

At a release, ``python -m tests.interface`` writes tests/stored/interface-VERSION.json. It has one
line for each name, member, command and flag. A record is never edited afterwards.
"""

import argparse
import inspect
import json
import re
import typing
from pathlib import Path
from unittest import mock

import attrs

import thzstack as ts
from thzstack import cli, testing

STORED = Path(__file__).parent / "stored"
#: Users are handed these and never construct them, so their constructors are free to change.
ONLY_RETURNED = {"ModelFit", "Optics", "Problem", "Response", "Result", "SeriesResult"}
OPERATORS = {
    f"__{side}{name}__" for name in ("add", "sub", "mul", "truediv", "matmul") for side in ("", "r")
} | {"__neg__", "__call__", "__getitem__", "__iter__", "__len__", "__contains__"}
#: A default that the signature does not show, as in ``**keywords: Unpack[...]``.
UNSTATED = "..."


def own_members(kind):
    """The public members and operators of a class, without those of built-in bases."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.partition(".")[0] == "thzstack":
            names |= {*vars(base), *inspect.get_annotations(base)}
    return sorted(name for name in names if name in OPERATORS or not name.startswith("_"))


def method_of(kind, name):
    """The function behind a member, or None if it is an attribute."""
    member = inspect.getattr_static(kind, name, None)
    if isinstance(member, classmethod | staticmethod):
        return member.__func__
    return member if inspect.isfunction(member) else None


def parameters(target):
    """Those that users pass: without self, and without private fields that have a default."""
    fields = attrs.fields(target) if inspect.isclass(target) and attrs.has(target) else ()
    private = {field.alias for field in fields if field.name.startswith("_")}
    defaults = {field.alias: _default(field) for field in fields}
    for name, parameter in inspect.signature(target).parameters.items():
        if name in ("self", "cls") or (
            name in private and parameter.default is not parameter.empty
        ):
            continue
        if parameter.default is attrs.NOTHING:
            parameter = parameter.replace(default=defaults[name])
        yield parameter


def unpacked(parameter):
    """The names that ``**keywords: Unpack[SomeTypedDict]`` stands for."""
    if typing.get_origin(parameter.annotation) is not typing.Unpack:
        return []
    return list(typing.get_args(parameter.annotation)[0].__annotations__)


def _default(field):
    if not isinstance(field.default, attrs.Factory):
        return field.default
    return attrs.NOTHING if field.default.takes_self else field.default.factory()


def _spelled(value):
    """A default as text that stays the same when its class gains a field."""
    if value is attrs.NOTHING:
        return UNSTATED
    if not attrs.has(type(value)):
        return repr(value)
    given = (
        f"{field.alias}={_spelled(getattr(value, field.name))}"
        for field in attrs.fields(type(value))
        if field.init and getattr(value, field.name) != _default(field)
    )
    return f"{type(value).__name__}({', '.join(given)})"


def _signature(target):
    entry = {"positional": [], "keyword": []}
    for parameter in parameters(target):
        name, kind = parameter.name, parameter.kind
        if parameter.default is not parameter.empty:
            name += f"={_spelled(parameter.default)}"
        if keys := unpacked(parameter):
            entry["keyword"] += [f"{key}={UNSTATED}" for key in keys]
        elif kind is parameter.VAR_KEYWORD:
            entry["any keyword"] = True
        elif kind is parameter.VAR_POSITIONAL:
            entry["any positional"] = True
        else:
            entry["keyword" if kind is parameter.KEYWORD_ONLY else "positional"].append(name)
            if kind is parameter.POSITIONAL_ONLY:
                entry.setdefault("nameless", []).append(parameter.name)
    return entry


def _members(owner, kind, also=()):
    for name in sorted({*own_members(kind), *also}):
        function = method_of(kind, name)
        if name in OPERATORS:
            entry = {"is": "operator"}
        elif function is None:
            entry = {"is": "attribute"}
        else:
            unbound = inspect.isfunction(inspect.getattr_static(kind, name))
            entry = {"is": "method" if unbound else "class method"} | _signature(function)
        yield f"{owner}.{name}", entry


def _bases(kind):
    return [
        base.__name__
        for base in kind.__mro__[1:-1]
        if base.__module__ == "builtins" or base.__name__ in ts.__all__
    ]


def _names(module):
    for name in module.__all__:
        path, target = f"{module.__name__}.{name}", getattr(module, name, None)
        if inspect.isclass(target):
            entry = {"is": "class", "bases": _bases(target)}
            entry["abstract"] = sorted(getattr(target, "__abstractmethods__", ()))
            if name not in ONLY_RETURNED and not issubclass(target, Exception):
                entry |= _signature(target)
            yield path, entry
            yield from _members(path, target)
        elif callable(target):
            yield path, {"is": "function"} | _signature(target)
        elif target is not None:
            yield path, {"is": "attribute"}


def returned_objects():
    """One of each object that users get back, under the call that gives it."""
    media = []

    class Watched(ts.Geometry):
        def responses(self, sample, reference):
            media.extend(sample.media)
            return sample.transmission(), reference.transmission()

    stack = ts.Stack([ts.Layer("slab", 400, ts.Unknown())])
    scan = ts.simulate(stack, ts.Drude(10, 0.2, background=9), geometry=Watched(), noise=1e-3)
    band, quick = (0.3, 1.5), {"fitter": ts.NewtonFitter()}
    explorer = ts.PhaseBranchExplorer(scan, stack, band, 0.3, **quick)
    known = stack.replace("slab", index=2)
    plate = ts.simulate(known, noise=1e-3)
    row = ts.Series(plate.sample.time, [plate.sample.field])
    return {
        "Optics.media[]": media[0],
        "Result.settings": ts.extract(scan, stack, band, **quick).settings,
        "Stack.explain()": stack.explain(scan),
        "Stack.explain().layers[]": stack.explain(scan).layers[0],
        "PhaseBranchExplorer.branches()": explorer.branches([0], progress=False),
        "PhaseBranchExplorer.explore()": explorer.explore(1, progress=False),
        "PhaseBranchExplorer.evidence": explorer.evidence,
        "PhaseBranchExplorer.evidence.findings[]": explorer.evidence.findings[0],
        "find_thickness()": ts.find_thickness(scan, stack, band=band, **quick),
        "fit_thicknesses()": ts.fit_thicknesses(plate, known, "slab"),
        "fit_thicknesses() of a series": ts.fit_thicknesses(
            row, known, "slab", reference_trace=plate.reference
        ),
        "fit_dispersion()": ts.fit_dispersion(scan, stack, ts.Drude(), band, **quick),
        "single_pass()": ts.single_pass(scan, stack, band),
        "extract_joint()": ts.extract_joint([ts.Observation(scan, stack)], band, **quick),
    }


def _returned(objects):
    for path, value in objects.items():
        kept = [name for name in getattr(value, "__dict__", ()) if not name.startswith("_")]
        bases = [name for name in _bases(type(value)) if name not in ts.__all__]
        yield f"returned {path}", {"is": "object", "bases": bases}
        yield from _members(f"returned {path}", type(value), kept)


def _parser(*words):
    """The parser that these words would meet; a command's flags load only when it is named."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
    ) as parse:
        try:
            cli.main([*words, "--help"])
        except SystemExit:
            return parse.call_args.args[0]


def _subcommands(parser):
    (action,) = (x for x in parser._actions if isinstance(x, argparse._SubParsersAction))
    return action.choices


def _flags(command, parser):
    required, place = [], 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            continue
        place += not action.option_strings
        entry = {"is": "flag", "takes": 1 if action.nargs is None else action.nargs}
        if action.choices:
            entry["choices"] = list(action.choices)
        if isinstance(action, argparse._AppendAction):
            entry["repeats"] = True
        if action.nargs != 0 and action.default not in (None, argparse.SUPPRESS):
            entry["default"] = str(action.default)
        for flag in action.option_strings or [f"argument {place}"]:
            required += [flag] * action.required
            yield f"{command} {flag}", entry
    yield command, {"is": "command", "required": required}


def _commands():
    yield from _flags("$ thzstack", _parser())
    for name in _subcommands(_parser()):
        yield from _flags(f"$ thzstack {name}", _subcommands(_parser(name))[name])


def describe(objects):
    """The interface of the thzstack that is imported, given its :func:`returned_objects`."""
    entries = [*_names(ts), *_names(testing), *_returned(objects), *_commands()]
    return dict(sorted(entries))


def _defaults(entry, *kinds):
    pairs = (text.partition("=")[::2] for kind in kinds for text in entry.get(kind, ()))
    return dict(pairs)


def _broken_arguments(old, new):
    was, now = (_defaults(entry, "positional", "keyword") for entry in (old, new))
    places = list(_defaults(new, "positional"))
    for place, name in enumerate(_defaults(old, "positional")):
        if name in old.get("nameless", ()) and place < len(places):
            was[places[place]] = was.pop(name)  # its name was never passed
        elif name in now and places[place : place + 1] != [name]:
            yield f"{name} is no longer argument {place + 1}"
        elif name in new.get("nameless", ()):
            yield f"{name} can no longer be passed by name"
    for name, default in was.items():
        if name not in now:
            yield f"the argument {name} is gone"
        elif default and not now[name]:
            yield f"{name} is now required"
        elif name == "version" and now[name] == repr(ts.__version__):
            continue  # its default is the running release, as it always was
        elif default not in ("", UNSTATED, now[name]):
            yield f"the default of {name} was {default} and is {now[name]}"
    for name, default in now.items():
        if name not in was and not default:
            yield f"{name} is new and required"


def _broken(old, new):
    for key in ("is", "takes", "default", "repeats", "any keyword", "any positional"):
        if key in old and old[key] != new.get(key):
            yield f"'{key}' was {old[key]} and is {new.get(key)}"
    for key in ("bases", "choices"):  # may only grow
        yield from (
            f"{x} has left its {key}" for x in old.get(key, ()) if x not in new.get(key, [x])
        )
    for key in ("abstract", "required"):  # may only shrink
        yield from (f"{x} is now {key}" for x in new.get(key, ()) if x not in old.get(key, ()))
    if "positional" in old:
        yield from _broken_arguments(old, new)


def breaks(released, current):
    """A line for each way in which a program for ``released`` could fail on ``current``."""
    return [
        f"{path}: {problem}"
        for path, old in released.items()
        for problem in (_broken(old, current[path]) if path in current else ["it is gone"])
    ]


def record():
    path = STORED / f"interface-{ts.__version__}.json"
    if path.exists():
        raise SystemExit(f"{path} exists. A release's record is never written again.")
    pages = (Path(ts.__file__).parent.parent / "docs").glob("*.md")
    documented = {word for x in pages for word in re.findall(r"\w+", x.read_text(encoding="utf-8"))}
    lines = [
        f"{json.dumps(name)}: {json.dumps(entry)}"
        for name, entry in describe(returned_objects()).items()
        # A class with no public name releases only the attributes that the docs speak of.
        if not (name.startswith("returned") and entry["is"] == "attribute")
        or name.rpartition(".")[2] in documented
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    print(f"Wrote {path}")


if __name__ == "__main__":
    record()
