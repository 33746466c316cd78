"""Backups in SeaweedFS, a real S3 server, which checks each request's signature."""

import json
import os
import subprocess
from pathlib import Path

import httpx
import pytest
from obstore.store import S3Store

from app.local import ports
from tests.support.background import do, sql
from tests.support.backups import back_up, backups_of, dump_of, restore
from tests.support.waiting import until

pytestmark = pytest.mark.only("s3")

WEED = Path(__file__).parents[3] / ".venv/s3-server/bin/weed"
KEYS = {"accessKey": "tenantry", "secretKey": "a/secret+key"}


@pytest.fixture
def s3(tmp_path):
    identity = {"name": "tenantry", "credentials": [KEYS], "actions": ["Admin", "Read", "Write", "List"]}
    (tmp_path / "s3.json").write_text(json.dumps({"identities": [identity]}))
    chosen = {}
    for name in ("master", "volume", "filer", "s3"):
        for option in (f"{name}.port", f"{name}.port.grpc"):
            chosen[option] = ports.pick(avoid=chosen.values())
    options = [f"-{name}={port}" for name, port in chosen.items()]
    options += [f"-dir={tmp_path}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3", f"-s3.config={tmp_path}/s3.json"]
    options += ["-master.volumeSizeLimitMB=100", "-volume.max=20", "-master.telemetry=false", "-s3.port.iceberg=0"]
    with (tmp_path / "weed.log").open("w") as log:
        server = subprocess.Popen([WEED, "server", *options], stdout=log, stderr=log, cwd=tmp_path)
    try:
        until(lambda: do(ports.accepts(chosen["s3.port"])) or server.poll() is not None)
        assert server.poll() is None, (tmp_path / "weed.log").read_text()
        httpx.post(f"http://127.0.0.1:{chosen['filer.port']}/buckets/backups/").raise_for_status()
        yield f"http://127.0.0.1:{chosen['s3.port']}"
    finally:
        server.kill()
        server.wait()


def test_a_backup_waits_out_an_outage_of_s3_and_is_restored_and_erased_there(make_lab, world, s3, proxy):
    way = proxy(s3)
    lab = make_lab(backup_url=f"s3://tenantry:a%2Fsecret%2Bkey@backups/eu?endpoint={way.url}").start_worker()
    api, tenant = lab.api, lab.api.provision()
    url = api.connection(tenant)["database_url"]
    sql(url, "CREATE TABLE scans (content bytea)")
    sql(url, "INSERT INTO scans VALUES ($1)", os.urandom(10 * 2**20))  # which takes more than one part
    before = dump_of(world, tenant["database"])

    way.go_down()
    run = api.start(tenant, "backups")
    until(lambda: lab.sql("SELECT FROM runs WHERE blocked_on = 'backups'"))
    assert backups_of(api, tenant) == []
    way.come_back()
    api.reaches(run, "completed")
    sql(url, "DROP TABLE scans")
    restore(api, tenant, backups_of(api, tenant)[0])
    assert dump_of(world, tenant["database"]) == before

    keys = {"access_key_id": KEYS["accessKey"], "secret_access_key": KEYS["secretKey"]}
    bucket = S3Store("backups", endpoint=s3, client_options={"allow_http": True}, **keys)
    manifest = f"eu/{tenant['tenant_id']}/{back_up(api, tenant)['id']}/manifest.json"
    assert manifest in [each["path"] for each in bucket.list().collect()]
    api.delete(tenant)
    api.sends("DELETE", tenant, "backups", 200, confirm=tenant["subdomain"])
    assert bucket.list().collect() == []
