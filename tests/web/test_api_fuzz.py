import json
import subprocess
import sys
from pathlib import Path


def test_schemathesis_gets_no_server_error(make_lab, tmp_path):
    """There is no worker, so the orders that it places create nothing."""
    lab = make_lab()
    tenant = lab.api.order(payment="online")
    (tmp_path / "openapi.json").write_text(json.dumps(lab.api.get("/api/openapi.json").raise_for_status().json()))
    (tmp_path / "known.toml").write_text(
        f'[parameters]\nrun_id = "{tenant["run_id"]}"\nsubdomain = "{tenant["subdomain"]}"\n'
    )
    run = ["run", "openapi.json", "--url", lab.url, "--header", f"Authorization: {lab.api.headers['authorization']}"]
    run += ["--checks", "not_a_server_error", "--seed", "1", "--max-examples", "15", "--generation-database", "none"]
    run += ["--phases", "coverage,fuzzing"]

    for config in ([], ["--config-file", "known.toml"]):
        command = [Path(sys.executable).with_name("schemathesis"), *config, *run]
        fuzzed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

        assert fuzzed.returncode == 0, fuzzed.stdout[-5000:] + fuzzed.stderr
