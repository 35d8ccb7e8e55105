import time

LIMIT_SECONDS = 600  # only a hang reaches it, however busy the machine


def wait_until(condition):
    deadline = time.monotonic() + LIMIT_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.2)
    return value
