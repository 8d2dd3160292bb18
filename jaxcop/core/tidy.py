"""A batch of models as one long table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Names
from jaxcop.core.model import Model, Record
from jaxcop.core.parameters import listed_slots
from jaxcop.runtime.tracing import take

if TYPE_CHECKING:
    import pandas as pd


def tidy_frame(
    models: Model,
    names: Names,
    failed: np.ndarray,
    of_parameters: Mapping[str, ArrayLike],
    of_members: Mapping[str, ArrayLike],
) -> "pd.DataFrame":
    """Return a row per member, part and parameter, with further columns.

    A failed member has one row, and no estimate.
    """
    import pandas as pd

    models = jax.tree.map(np.asarray, models)
    columns = {name: np.asarray(column) for name, column in of_parameters.items()}
    rows = []
    for place in np.ndindex(failed.shape):
        member = {"member": place[0] if len(place) == 1 else place} if place else {}
        figures = {name: np.asarray(column)[place] for name, column in of_members.items()}
        own = {name: column[place] for name, column in columns.items()}
        records = [{}] if failed[place] else _with_values(take(models, place).named(names), own)
        rows += [member | record | figures for record in records]
    last = ["parameter", "estimate", *of_parameters, *of_members]
    frame = pd.DataFrame(rows)
    return frame.reindex(columns=[*(name for name in frame if name not in last), *last])


def _with_values(model: Model, columns: Mapping[str, np.ndarray]) -> list[Record]:
    slots, index = listed_slots(model)
    columns = {"estimate": np.asarray(slots.values)[index], **columns}
    records = model._records()
    for k, record in enumerate(record for record in records if "parameter" in record):
        record |= {name: column[k].item() for name, column in columns.items()}
    return records
