"""Archives in a real folder: what is read is what was written, and anything else is refused."""

import json
import os
import shutil

import pytest

from app.archives.archive import Archives, Damaged
from app.archives.cipher import MESSAGE_SIZE, Key
from app.archives.store import Store
from app.saga.errors import Permanent, Transient
from app.settings import ConfigError, load_settings
from tests.support.background import do

KEY, OTHER = Key("k" * 32), Key("o" * 32)


async def pieces(content):
    for start in range(0, len(content), 300_000):
        yield content[start : start + 300_000]


def write(folder, content, name="one"):
    archive = Archives(Store.at(folder.as_uri()), [KEY]).new(name)
    do(archive.write("data", pieces(content)))
    do(archive.finish())


def read(folder, *keys):
    async def whole():
        archive = await Archives(Store.at(folder.as_uri()), keys or [KEY]).open("one")
        return b"".join([chunk async for chunk in archive.read("data")])

    return do(whole())


@pytest.mark.parametrize("size", [0, 1, MESSAGE_SIZE - 1, MESSAGE_SIZE, MESSAGE_SIZE + 1, 20 * MESSAGE_SIZE])
def test_a_file_of_any_size_is_read_as_it_was_written_and_is_stored_encrypted(tmp_path, size):
    content = (b"salary" * size)[:size]
    write(tmp_path, content)

    assert read(tmp_path) == content
    assert b"salary" not in (tmp_path / "one/data").read_bytes()


def flip_a_bit(folder):
    stored = bytearray((folder / "one/data").read_bytes())
    stored[len(stored) // 2] ^= 1
    (folder / "one/data").write_bytes(stored)


def edit_manifest(folder, **changes):
    path = folder / "one/manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (flip_a_bit, "has been changed or cut off"),
        (lambda folder: os.truncate(folder / "one/data", 24 + MESSAGE_SIZE + 17), "should have"),
        (lambda folder: (folder / "one/data").unlink(), "data is missing"),
        (lambda folder: (folder / "one/manifest.json").unlink(), "manifest.json is missing"),
        (lambda folder: (folder / "one/manifest.json").write_text("[]"), "manifest cannot be read"),
        (lambda folder: edit_manifest(folder, files={}), "manifest has been changed"),
        (lambda folder: shutil.copy(folder / "two/data", folder / "one"), "has been changed"),
        (lambda folder: shutil.copytree(folder / "two", folder / "one", dirs_exist_ok=True), "has been changed"),
    ],
)
def test_damage_is_named(tmp_path, damage, said):
    for name in ("one", "two"):
        write(tmp_path, b"x" * 3 * MESSAGE_SIZE, name)
    damage(tmp_path)

    with pytest.raises(Damaged, match=said):
        read(tmp_path)


def test_a_newer_format_and_an_unknown_key_are_refused_and_an_old_key_still_opens(tmp_path):
    write(tmp_path, b"kept")

    assert read(tmp_path, OTHER, KEY) == b"kept"
    with pytest.raises(Permanent, match="another key"):
        read(tmp_path, OTHER)
    edit_manifest(tmp_path, format=2)
    with pytest.raises(Permanent, match="has format 2"):
        read(tmp_path)


def test_a_folder_that_is_not_there_is_an_outage_and_no_damage(tmp_path):
    for act in (lambda: write(tmp_path / "unmounted", b""), lambda: read(tmp_path / "unmounted")):
        with pytest.raises(Transient, match="does not exist"):
            act()


def test_an_error_of_the_source_comes_through_and_leaves_no_file(tmp_path):
    async def failing():
        yield b"x" * 10 * MESSAGE_SIZE
        raise Permanent("pg_dump failed.")

    with pytest.raises(Permanent, match="pg_dump failed"):
        do(Archives(Store.at(tmp_path.as_uri()), [KEY]).new("one").write("data", failing()))
    assert not (tmp_path / "one/data").exists()


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"backup_url": "file:///backups"}, "needs TENANTRY_BACKUP_KEY"),
        ({"backup_url": "file://backups", "backup_key": "k" * 32}, "three slashes"),
        ({"backup_url": "/backups", "backup_key": "k" * 32}, "must start with file:// or s3://"),
        ({"backup_url": "s3://bucket?endpoint_url=x", "backup_key": "k" * 32}, "unknown option endpoint_url"),
        ({"backup_url": "s3://bucket", "backup_key": "short"}, "at least 32"),
    ],
)
def test_a_mistake_in_the_settings_is_named(settings, said):
    others = {
        "secret_key": "s" * 32,
        "database_url": "postgresql://db/x",
        "redis_url": "redis://r",
        "smtp_url": "smtp://m",
    }
    with pytest.raises(ConfigError, match=said):
        load_settings(keycloak_url="http://k", keycloak_client_secret="s", **others, **settings)
