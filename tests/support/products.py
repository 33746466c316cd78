"""A copy of a product's folder, which a test can change as its engineers would."""

import json
import shutil
from contextlib import contextmanager
from pathlib import Path

ATLAS = Path(__file__).parents[2] / "examples" / "atlas"
BARE = "shared_owners = false\ncompany_and_branch = false\n"


class Product:
    def __init__(self, folder, blueprint=None):
        self.folder, self.path = folder, folder / "blueprint.toml"
        if blueprint is None:
            shutil.copytree(ATLAS, folder)
        else:
            self.write("blueprint.toml", BARE + blueprint)

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return self

    def replace(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        return self.write(name, text.replace(old, new))

    @contextmanager
    def realm(self):
        realm = json.loads((self.folder / "realm.json").read_text())
        yield realm
        self.write("realm.json", realm)


def named(listed, name):
    return next(each for each in listed if name in (each.get("clientId"), each.get("alias"), each.get("name")))
