"""The files of a dandiset, through DANDI's REST routes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, cast

from jaxfill.core.errors import InputError
from jaxfill.data_pipelines import remote

API = "https://api.dandiarchive.org/api"


@dataclass(frozen=True)
class Asset:
    """A file on disk or in the archive."""

    name: str
    location: str
    size: int

    def open(self) -> BinaryIO:
        if remote.is_address(self.location):
            return cast(BinaryIO, remote.RemoteFile(self.location, self.size))
        return open(self.location, "rb")  # noqa: PTH123


def assets(api: str, dandiset: str, release: str) -> Iterator[Asset]:
    api = api.rstrip("/")
    page = f"{api}/dandisets/{dandiset}/versions/{release}/assets/?order=path"
    while page:
        try:
            answer = remote.get(page).json()
            found = [
                Asset(each["path"], f"{api}/assets/{each['asset_id']}/download/", each["size"])
                for each in answer["results"]
            ]
            page = answer["next"]
        except remote.Unreachable:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{api} did not list release {release} of dandiset {dandiset}: {error} Check the "
                "address and the release."
            ) from error
        yield from found
