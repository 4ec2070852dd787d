"""Work for worker processes, which import it by name."""

import os
import threading
import time

import numpy as np


def square(home, fault, item):
    """The array is the outcome, and the number says which process made it, after item 0."""
    values = np.full(50_000, float(item) ** 2)
    if os.getpid() == home:
        time.sleep(0.02)
    elif fault == "other code":
        values += 1
    elif fault == "prints":
        os.write(1, b"hello\n")
    elif fault == "dies" and item:
        os._exit(9)
    elif fault == "dies as it answers" and item:
        threading.Timer(0.01, os._exit, [9]).start()
        values = np.full(5_000_000, values[0])
    elif fault == "raises" and item:
        raise MemoryError
    if item < 0:
        raise ValueError("a negative item")
    return values, os.getpid() if item else home
