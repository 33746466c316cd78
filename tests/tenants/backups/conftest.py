import pytest


@pytest.fixture
def store(tmp_path):
    (tmp_path / "backups").mkdir()
    return tmp_path / "backups"


@pytest.fixture
def lab_env(lab_env, store):
    return lab_env | {"TENANTRY_BACKUP_URL": store.as_uri(), "TENANTRY_ALERT_EMAIL": "on-call@example.com"}
