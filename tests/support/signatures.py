"""Run in a checkout, it prints the parameters of each public function, class and method, by its path."""

import inspect
import json
import pkgutil
from importlib import import_module


def callables():
    for package in map(import_module, ("app", "jobs")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for name, each in vars(import_module(module.name)).items() if module.name != "app.__main__" else ():
                if getattr(each, "__module__", None) == module.name and inspect.isclass(each):
                    yield from ((f"{module.name}:{name}.{method}", it) for method, it in vars(each).items())
                if getattr(each, "__module__", None) == module.name:
                    yield f"{module.name}:{name}", each


def parameters():
    for path, each in callables():
        is_callable = inspect.isfunction(each) or (inspect.isclass(each) and inspect.isfunction(each.__init__))
        if is_callable and ":_" not in path and "._" not in path:
            every = inspect.signature(each).parameters.values()
            public = [p for p in every if p.default is p.empty or not p.name.startswith("_")]
            yield path, [(p.name, p.kind.name, p.default is p.empty) for p in public if "VAR_" not in p.kind.name]


if __name__ == "__main__":
    print(json.dumps(dict(parameters())))
