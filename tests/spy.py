"""A user's method that keeps what it was given, and would profit from any leak."""

import numpy as np

CALLS = []


def peek(signal, history, kind):
    CALLS.append((signal.copy(), signal.base is None, history, kind))
    filled = np.nan_to_num(signal)
    signal[:] = 0  # nor may it harm the next method's input
    return filled


def wrong_shape(signal):
    return signal[0]
