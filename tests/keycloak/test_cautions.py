import pytest

from app.keycloak.cautions import for_change_by_hand


@pytest.mark.parametrize(
    ("key", "wanted", "loosened", "tightened"),
    [
        ("failureFactor", 10, 99, 3),
        ("redirectUris", ["a", "b"], ["a", "b", "c"], ["a", "c"]),
    ],
)
def test_a_roll_out_puts_back_what_was_loosened_and_not_what_was_tightened(key, wanted, loosened, tightened):
    assert not for_change_by_hand(key, wanted, loosened)
    assert for_change_by_hand(key, wanted, tightened)
