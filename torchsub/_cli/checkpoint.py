"""The picks that `torchsub select` saves as it goes, for `--resume`."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..datasets._vectors.assembly import Vectors
from .outputs import written_whole

_FORMAT = 1
_CHECKSUM_ROWS = 4096  # that are read at once
_ADVICE = "Leave out --resume to start over."


class Checkpoint:
    """A NumPy .npz file with the picks so far, and a description of what they were picked from.

    Args:
        settings: the options that affect the picks, by name.
        data: the arrays that affect them, beside the vectors, by the name of their option.
    """

    def __init__(
        self, path: Path, settings: dict[str, Any], vectors: Vectors, data: dict[str, Any]
    ) -> None:
        self.path, self.settings, self.vectors, self.data = path, settings, vectors, data

    @staticmethod
    def path_for(output: Path) -> Path:
        return output.with_name(f"{output.name}.checkpoint")

    @cached_property
    def checksums(self) -> dict[str, int | None]:
        """The checksums of the contents, so that files may be moved or touched between runs."""
        views = (rows for _, rows in self.vectors.views(_CHECKSUM_ROWS))
        as_bytes = (rows.contiguous().view(torch.uint8).numpy() for rows in views)
        of_data = {
            f"the data of {name}": None if array is None else _checksum([array])
            for name, array in self.data.items()
        }
        return {"the input": _checksum(as_bytes), **of_data}

    def save(self, picks: Tensor) -> None:
        facts = {"format": _FORMAT, "settings": self.settings, "checksums": self.checksums}
        with written_whole(self.path) as file:
            np.savez(file, picks=picks.cpu().numpy(), facts=json.dumps(facts))

    def load(self) -> ndarray:
        """Return the saved picks, and raise if the input or the settings have changed since."""
        try:
            with np.load(self.path) as saved:
                picks, facts = saved["picks"], json.loads(str(saved["facts"]))
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{self.path} is damaged, or is no checkpoint. {_ADVICE}") from error
        if facts["format"] != _FORMAT:
            raise ValueError(f"{self.path} is from another version of torchsub. {_ADVICE}")
        for name, value in self.settings.items():
            if (old := facts["settings"][name]) != value:
                before, now = ("not given" if each is None else each for each in (old, value))
                raise ValueError(
                    f"Cannot resume from {self.path}: {name} was {before}, and is now {now}. "
                    f"{_ADVICE}"
                )
        for name, checksum in self.checksums.items():
            if facts["checksums"][name] != checksum:
                raise ValueError(f"Cannot resume from {self.path}: {name} has changed. {_ADVICE}")
        return picks


def _checksum(arrays: Iterable[ndarray]) -> int:
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum
