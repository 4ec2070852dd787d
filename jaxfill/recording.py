"""The import path under which a format's module finds these two classes."""

from jaxfill.core.recording import Recording, Repaired

__all__ = ["Recording", "Repaired"]
