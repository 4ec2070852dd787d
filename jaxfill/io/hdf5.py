"""What NWB and MAT files share as HDF5."""

from typing import Any

import h5py

from jaxfill.core.errors import InputError


def refuse_outside_links(file: h5py.File) -> None:
    """HDF5 can keep a data set in any other file. A write would follow it there."""

    def leads_outside(name: str, link: Any) -> str | None:
        if isinstance(link, h5py.ExternalLink):
            return name
        item = file[name] if isinstance(link, h5py.HardLink) else None
        return (
            name if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual) else None
        )

    if name := file.visititems_links(leads_outside):
        raise InputError(f"its {name} lies in another file. Export it with all data inside")


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
