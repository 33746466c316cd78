import pytest
import sqlalchemy as sa

from app.saga.delivery import inbox
from tests.support.background import do

TOO_LARGE_TO_INDEX = "SELECT string_agg(md5(n::text), '') FROM generate_series(1, 500) AS n"


def take(lab, statement):
    async def handler(tx, message):
        await tx.db.execute(sa.text(statement))

    do(inbox.take(lab.engine, "one", "topic", b"{}", handler))


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("SELECT 99999999999::int", "out of range"),
        ("INSERT INTO mails (key) VALUES ('k')", "not-null constraint"),
        (f"INSERT INTO mails (key, recipient, subject) VALUES (({TOO_LARGE_TO_INDEX}), '', '')", "index row"),
    ],
    ids=["range", "constraint", "size"],
)
def test_a_message_whose_values_the_database_refuses_is_set_aside(make_lab, statement, cause):
    take(lab := make_lab(), statement)

    [message] = lab.sql("SELECT status, result FROM inbox")
    assert message["status"] == "set_aside"
    assert cause in message["result"]


def test_a_message_whose_connection_is_cut_is_left_with_the_broker(make_lab):
    lab = make_lab()

    with pytest.raises(sa.exc.DBAPIError):
        take(lab, "SELECT pg_terminate_backend(pg_backend_pid())")

    assert lab.sql("SELECT FROM inbox") == []
