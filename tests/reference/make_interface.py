"""Prints the public interface of the svyeff that is installed, for tests/test_interface.py.

python tests/reference/make_interface.py > tests/reference/interface-<version>.json
"""

import inspect
import json

import svyeff

MODULES = ("", "datasets", "families", "results", "simulate", "weights")


def arguments(function):
    """Each argument's name, whether it goes by position, and any plain default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [
            p.name,
            p.kind.name,
            "required" if p.default is p.empty else repr(p.default).split(" at ")[0],
        ]
        for p in parameters
    ]


def members():
    """Every public object, and every public member of a class, by its dotted path."""
    for path in MODULES:
        module = getattr(svyeff, path) if path else svyeff
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{path}.{name}".lstrip("."), value
            if inspect.isclass(value) and not issubclass(value, BaseException):
                for member in (m for m in dir(value) if not m.startswith("_")):
                    yield f"{path}.{name}.{member}".lstrip("."), getattr(value, member)


def interface():
    def is_built_by_users(path, value):
        return not inspect.isclass(value) or not path.startswith(("results.", "simulate.Study"))

    return {
        path: arguments(value) if callable(value) and is_built_by_users(path, value) else []
        for path, value in members()
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(found)}" for path, found in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
