"""A run's progress on disk, so that a killed run carries on where it was."""

import json
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..io.atomic import atomic_write
from .histograms import SCORE_BINS
from .results import Results
from .tally import Tally

_VERSION = 2


@dataclass
class Progress:
    """The finished points, and the sequences counted so far at the next one."""

    results: Results
    sequences: int = 0
    tallies: dict[str, Tally] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        """Histograms are nearly empty, so only their non-zero entries are written."""
        arrays: dict[str, Any] = {}
        index: list[Any] = []
        for label, tally in self.tallies.items():
            for name, values in tally.items():
                places = np.flatnonzero(values)
                arrays[f"places{len(index)}"], arrays[f"values{len(index)}"] = places, values.flat[places]
                index.append([label, name, values.shape])
        header = {
            "version": _VERSION,
            "sequences": self.sequences,
            "index": index,
            "results": self.results.to_json(),
        }
        with atomic_write(path) as temporary:
            np.savez(temporary, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)

    @classmethod
    def load(cls, path: Path) -> "Progress":
        try:
            with np.load(path, allow_pickle=False) as stored:
                header = json.loads(stored["header"].tobytes())
                if header["version"] not in (1, _VERSION):
                    raise ValueError(
                        f"it has version {header['version']}; this release reads up to {_VERSION}"
                    )
                progress = cls(Results.from_json(header["results"]), header["sequences"])
                for number, (label, name, shape) in enumerate(header["index"]):
                    values = progress.tallies.setdefault(label, {})[name] = np.zeros(shape)
                    values.flat[stored[f"places{number}"]] = stored[f"values{number}"]
                if header["version"] == 1:
                    for tally in progress.tallies.values():
                        _upgrade(tally, progress.results.config["first_block"])
                return progress
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"cannot resume from {path} ({error}); delete it to start again") from None


def _upgrade(tally: Tally, first_block: int) -> None:
    """Version 1 binned every score evenly in asinh(score). The point under way keeps those bins."""
    edges = np.sinh(np.linspace(-10, 10, SCORE_BINS + 1)[1:-1])
    for name in ("score", "statistic"):
        tally[f"pool/{name}"] = tally[f"block/{name}"][:, first_block - 1 :].sum(1, keepdims=True)
    for name in [name for name in tally if name.endswith(("/score", "/statistic"))]:
        tally[f"edges/{name}"] = np.tile(edges, (tally[name].shape[1], 1))
