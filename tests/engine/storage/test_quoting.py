import pytest

from app.database.connect import literal
from tests.support.background import sql


@pytest.mark.parametrize("text", ["", "plain", "o'brien", "back\\slash", "\\'; SELECT 1; --", "شركة\n$1"])
def test_a_literal_is_quoted_as_postgresql_quotes_it(lab_env, text):
    [row] = sql(lab_env["TENANTRY_DATABASE_URL"], f"SELECT {literal(text)} AS read, quote_literal($1::text)", text)

    assert (row["read"], row["quote_literal"]) == (text, literal(text))
