"""The methods that need no training. Those without options are asked for by name."""

from jaxfill.methods.optspace import OptSpace, optspace_denoise

__all__ = ["OptSpace", "optspace_denoise"]
