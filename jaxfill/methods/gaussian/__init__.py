"""The recording as a Gaussian process in space and time, fitted to itself."""

from jaxfill.methods.gaussian.method import Gaussian

__all__ = ["Gaussian"]
