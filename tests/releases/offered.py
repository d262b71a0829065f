"""What the package offers, as plain data. Run at a release to pin it: python tests/releases/offered.py > COMMIT.json"""

import argparse
import inspect
import json
import pkgutil
from contextlib import suppress
from importlib import import_module
from unittest import mock

import cpr_nb
from cpr_nb.core.old_paths import OLD_PATHS


def parameters(function):
    """Each parameter as "KIND name" or "KIND name=default"; None where Python cannot tell."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(value):
        plain = isinstance(value, int | float | str | tuple | None)
        return "" if value is inspect.Parameter.empty else f"={value!r}" if plain else "=..."

    return [f"{each.kind.name} {each.name}{default(each.default)}" for each in listed]


def members(kind):
    """A class's own public methods and properties, by name."""
    owners = [base for base in kind.__mro__ if base.__module__.startswith("cpr_nb")]
    return sorted({name for base in owners for name in vars(base) if not name.startswith("_")})


def names():
    """The parameters of every name in every `__all__`, as "module:name" and "module:Class.member"."""
    found = {}
    modules = [each.name for each in pkgutil.walk_packages(cpr_nb.__path__, "cpr_nb.")]
    for module in ["cpr_nb", *modules, *(f"cpr_nb.{path}" for path in OLD_PATHS)]:
        for name in getattr(import_module(module), "__all__", ()):
            thing = getattr(import_module(module), name)
            found[f"{module}:{name}"] = (
                parameters(thing) if inspect.isroutine(thing) or inspect.isclass(thing) else None
            )
            for member in members(thing) if inspect.isclass(thing) else ():
                value = getattr(thing, member)
                found[f"{module}:{name}.{member}"] = parameters(value) if inspect.isroutine(value) else None
    return found


def flags():
    """For each "command flag": how many words it takes, whether it is required, and its choices."""
    from cpr_nb.files.cli import main

    patched = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit)
    with patched as parse, suppress(SystemExit):
        main(["demo"])
    parser = parse.call_args.args[0]
    commands = {"cpr": parser} | next(action.choices for action in parser._actions if action.choices)
    return {
        f"{command} {flag}": [action.nargs, action.required, list(action.choices or ())]
        for command, own in commands.items()
        for action in own._actions
        for flag in action.option_strings or [action.metavar]
    }


if __name__ == "__main__":
    rows = {"names": names(), "flags": flags()}
    blocks = [
        f'"{kind}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        + "\n}"
        for kind, table in rows.items()
    ]
    print("{" + ",\n".join(blocks) + "}")
