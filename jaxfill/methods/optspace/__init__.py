"""Low-rank matrix completion (Keshavan, Montanari and Oh), applied to blocks of a recording."""

from jaxfill.methods.optspace.method import OptSpace, optspace_denoise

__all__ = ["OptSpace", "optspace_denoise"]
