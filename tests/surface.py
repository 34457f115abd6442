"""The public surface as data. `python -m tests.surface` prints the record that is kept for each release."""

import argparse
import dataclasses
import importlib
import inspect
import json
import pkgutil
from inspect import Parameter

import cold_jax
from cold_jax._cli.main import _parser

_PREFIX = {Parameter.POSITIONAL_ONLY: "/", Parameter.VAR_POSITIONAL: "*", Parameter.VAR_KEYWORD: "**"}


def arguments(function):
    """As in a `def` without annotations, but with a "/" before each that cannot be given by name."""
    listed = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(text.startswith("*") for text in listed):
            listed.append("*")
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        listed.append(f"{_PREFIX.get(parameter.kind, '')}{parameter.name}{default}")
    return listed


def _members(kind):
    """Those that we define, with the fields that only an instance has."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("cold_jax")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if not name.startswith("_") or name == "__call__")


def _describe(path, value):
    if inspect.isroutine(value):
        yield path, arguments(value)
    elif inspect.isclass(value):
        is_built_by_users = value not in (cold_jax.Facts, cold_jax.Status) and inspect.isfunction(value.__init__)
        yield path, arguments(value) if is_built_by_users else None
        for name in _members(value):
            yield from _describe(f"{path}.{name}", getattr(value, name, None))
    else:
        yield path, None


def _modules():
    found = (module.name for module in pkgutil.walk_packages(cold_jax.__path__, "cold_jax."))
    return [cold_jax, *(importlib.import_module(name) for name in found if "._" not in name)]


def names():
    """Each import path without an underscore, with its arguments if it is documented and can be called."""
    found = {}
    for module in _modules():
        found[module.__name__] = None
        for name, value in vars(module).items():
            if not name.startswith("_") and getattr(value, "__module__", None) == module.__name__:
                found[f"{module.__name__}.{name}"] = None
        for name in getattr(module, "__all__", ()):
            found.update(_describe(f"{module.__name__}.{name}", getattr(module, name)))
    return found


def flags():
    """For each spelling of each command's flags: how many values it takes, its choices and its default."""

    def described(parser, command):
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                for name, subparser in action.choices.items():
                    yield from described(subparser, f"{command} {name}")
            for flag in action.option_strings:
                choices = action.choices and list(action.choices)
                yield f"{command} {flag}", {"values": action.nargs, "choices": choices, "default": action.default}

    return dict(described(_parser(), "cold-jax"))


def broken_call(released, current, same_defaults=True):
    """Why some call that fits the `released` arguments would now fail or mean something else, or None."""
    if current is None:
        return "it can no longer be called"
    (old_order, old), (new_order, new) = _parsed(released), _parsed(current)
    if new_order[: len(old_order)] != old_order:
        return f"its arguments began {old_order} and are now {new_order}"
    for name, default in old.items():
        if name not in new:
            return f"{name} is gone"
        if default and not new[name]:
            return f"{name} has lost its default"
        if default and same_defaults and new[name] != default:
            return f"the default of {name} was {default} and is now {new[name]}"
    required = [name for name, default in new.items() if not default and name not in old and name[0] != "*"]
    return f"{required[0]} is new and has no default" if required else None


def _parsed(listed):
    """The names that may be given by position, and every argument's default."""
    defaults = {name: default for name, _, default in (text.partition("=") for text in listed)}
    starred = [index for index, name in enumerate(defaults) if name.startswith("*")]
    order = list(defaults)[: min(starred, default=None)]
    defaults.pop("*", None)
    return order, defaults


if __name__ == "__main__":
    sections = []
    for title, entries in (("names", names()), ("flags", flags())):
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(entries.items()))
        sections.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    print("{\n" + ",\n".join(sections) + "\n}")
