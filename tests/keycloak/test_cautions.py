import pytest

from app.keycloak.manual_changes import is_safe_to_revert


@pytest.mark.parametrize(
    ("key", "wanted", "loosened", "tightened"),
    [
        ("failureFactor", 10, 99, 3),
        ("redirectUris", ["a", "b"], ["a", "b", "c"], ["a", "c"]),
    ],
)
def test_a_roll_out_puts_back_what_was_loosened_and_not_what_was_tightened(key, wanted, loosened, tightened):
    assert is_safe_to_revert(key, wanted, loosened)
    assert not is_safe_to_revert(key, wanted, tightened)
