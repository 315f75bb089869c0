"""A folder store that writes as the rest of our files are written."""

import asyncio
from pathlib import Path

from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from napari_stnltv.disk.moves import move, tidy
from napari_stnltv.disk.names import new_draft


class PatientStore(LocalStore):
    """Zarr adds 41 characters to the name of a draft, and gives up if a virus scanner has it."""

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(_put, self.root / key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)


def _put(path: Path, value: Buffer) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = new_draft(path)
    try:
        draft.write_bytes(value.as_numpy_array().data)
        move(draft, path)
    except BaseException:
        tidy(draft)
        raise
