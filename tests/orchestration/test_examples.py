import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("example", "lines"),
    [
        ("order_processing", ["COMPLETED", "process: DO_SUCCESS after 2 retries", "The order is shipped."]),
        (
            "order_fulfilment",
            ["COMPLETED", "A second start: isNew = False", "UNDONE", "Orders: ['confirmed', 'cancelled']. Stock: 3."],
        ),
        (
            "tenant_creation",
            ["COMPLETED", "UNDONE", "createBilling: RETRY_EXHAUSTED after 1 retries", "What exists: acme."],
        ),
    ],
)
def test_an_example_runs_with_one_command(stack, example, lines):
    ran = subprocess.run(
        [sys.executable, EXAMPLES / f"{example}.py", stack.folder], capture_output=True, text=True, timeout=200
    )

    assert ran.returncode == 0, ran.stderr
    assert [line for line in lines if line not in ran.stdout] == [], ran.stdout
    assert not any("from app" in (EXAMPLES / name).read_text() for name in (f"{example}.py", "common.py"))
