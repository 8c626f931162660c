"""A part of the accelerator command that goes wrong. It imports little, so that it starts fast."""

import os
import time


def part(how):
    yield dict(name="before", passed=how != "wrong")
    if how == "crash":
        os.abort()
    time.sleep(600 * (how == "hang"))
    yield dict(name="after")
