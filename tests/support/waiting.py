import time


def until(condition, within=120):
    """Returns the first true value of `condition()`. The limit only keeps a broken test from hanging."""
    deadline, pause = time.monotonic() + within, 0.02
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {within} s: line {condition.__code__.co_firstlineno}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.3)  # looking too often would slow what is waited for
    return value
