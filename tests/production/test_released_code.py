"""Programs that were written against a released commit keep working."""

import ast
import inspect
import json
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

from app.moved import MOVED
from app.wiring import BUILT_IN
from tests.support import signatures
from tests.support.released import FIRST, Released

STEP_LISTS = """
import json
from app.wiring import BUILT_IN
print(json.dumps([[saga.name, saga.version, saga.stages] for saga in BUILT_IN]))
"""


def test_no_released_list_of_steps_or_migration_has_changed(released_tree, request):
    ours = {(saga.name, saga.version): saga.stages for saga in BUILT_IN}

    for name, version, stages in json.loads(Released(released_tree, {}).python("-c", STEP_LISTS)):
        assert ours[name, version] == stages
    for path in (released_tree / "migrations").glob("*/0*.py"):
        assert (request.config.rootpath / path.relative_to(released_tree)).read_bytes() == path.read_bytes()


def test_every_released_name_can_be_imported(released_tree):
    missing = []
    for path in (path for folder in ("app", "jobs") for path in (released_tree / folder).rglob("*.py")):
        name = ".".join(path.relative_to(released_tree).with_suffix("").parts).removesuffix(".__init__")
        if name != "app.__main__":
            module = import_module(name)
            missing += [f"{name}.{each}" for each in public_names(path) if not hasattr(module, each)]

    assert missing == []
    assert all(import_module(old) is import_module(new[0]) for old, new in MOVED.items())


def public_names(path):
    for node in ast.parse(path.read_text()).body:
        targets = getattr(node, "targets", [getattr(node, "target", None)])
        names = [each.id for target in targets if target for each in ast.walk(target) if isinstance(each, ast.Name)]
        yield from (name for name in [getattr(node, "name", "_"), *names] if name[0] != "_" and name != "log")


def test_every_released_call_still_fits(release, released_tree):
    released = json.loads(Released(released_tree, {}).python("-c", Path(signatures.__file__).read_text()))
    unfit = []
    for path, parameters in released.items():
        in_order = [name for name, kind, _ in parameters if kind != "KEYWORD_ONLY"]
        by_name = {name: None for name, kind, _ in parameters if kind != "POSITIONAL_ONLY"}
        try:
            now = inspect.signature(resolve_name(path))
            assert [name for name in now.parameters if name in in_order or name[0] != "_"][: len(in_order)] == in_order
            assert by_name.keys() <= now.parameters.keys()
            needed = {name for name, kind, is_required in parameters if is_required}
            now.bind(*needed - by_name.keys(), **{name: None for name in by_name if name in needed})
        except (AttributeError, AssertionError, TypeError):
            unfit.append(path)

    assert len(released) > 900
    # As the upgrade notes say: these rewrote the rows of an owner's successor.
    removed = [f"app.tenants.repair:ErpKnowsAccount.{name}" for name in ("wanted", "find", "create")]
    assert unfit == (removed if release == FIRST else [])
