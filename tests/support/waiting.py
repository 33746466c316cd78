import time


def until(condition, within=120):
    """Returns the first true value of `condition()`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + within
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {within} s: line {condition.__code__.co_firstlineno}"
        time.sleep(0.03)
    return value
