"""The one runner of a forecast's stages: where it keeps their checkpoints, and on which devices it runs them."""

import dataclasses
import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxcop.risk.plan import Plan
from jaxcop.runtime.batching import Running, run
from jaxcop.runtime.checkpoint import Keeping
from jaxcop.runtime.tracing import Tree

_NARROWED = "assets-"


@dataclass(frozen=True)
class Runner:
    checkpoint: str | os.PathLike | None = None
    options: Running = field(default_factory=Running)
    place: Path = Path()
    """The folder inside the checkpoint."""
    margins: dict[Path, Any] = field(default_factory=dict)
    """The margins that have been fitted so far, by their place."""

    def inside(self, folder: str) -> "Runner":
        return dataclasses.replace(self, place=self.place / folder)

    def for_assets(self, plan: Plan) -> "Runner":
        """Models of fewer assets than the history has get a folder of their own."""
        if len(plan.columns) == plan.schedule.history.dim:
            return self
        runner = self.inside(_NARROWED + short_name(plan.columns))
        if self.checkpoint is not None:
            Path(self.checkpoint, runner.place).expanduser().mkdir(parents=True, exist_ok=True)
        return runner

    @property
    def began_with_all_assets(self) -> bool:
        """Tell whether its checkpoint models every asset, as earlier releases did, so that it must go on that way."""
        folder = Path(self.checkpoint or "").expanduser()
        return (
            self.checkpoint is not None
            and any(folder.glob("*/*/manifest.json"))
            and not any(folder.glob(f"{_NARROWED}*"))
        )

    def kept(self, keeping: Keeping) -> Keeping | None:
        if self.checkpoint is None:
            return None
        return dataclasses.replace(keeping, folder=Path(self.checkpoint, self.place, keeping.folder))

    def run(self, keeping: Keeping, function: Callable[..., Tree], *items: PyTree, retrace: bool = False) -> Tree:
        """Map one stage over the days. The folder of ``keeping`` ends in its name."""
        options: Running = {**self.options, "checkpoint": self.kept(keeping)}
        return run(function, *items, label=Path(keeping.folder).name, retrace=retrace, **options)


def short_name(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:8]
