"""A batch of models as one long table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Names
from jaxcop.core.model import Model, Record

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

    models = jax.tree.map(np.asarray, models).named(names)
    places = list(np.ndindex(failed.shape))
    fitted = iter(models._records([place for place in places if not failed[place]]))
    members: list[list[Record]] = [[{}] if failed[place] else next(fitted) for place in places]
    frame = pd.DataFrame([record for records in members for record in records])
    frame = frame.reindex(columns=[*frame.columns.drop("parameter", errors="ignore"), "parameter"])
    member = np.repeat(np.arange(len(places)), list(map(len, members)))
    if failed.shape:
        frame.insert(0, "member", member if failed.ndim == 1 else [places[i] for i in member])
    slots = models._slots_on_host()
    used = np.asarray(slots.used & ~failed[..., None])
    rows = frame.index[frame["parameter"].notna()]
    frame["estimate"] = pd.Series(np.asarray(slots.values, float)[used], rows)
    for name, column in of_parameters.items():
        # These columns list the parameters in use first.
        is_listed = np.arange(np.shape(column)[-1]) < used.sum(axis=-1, keepdims=True)
        frame[name] = pd.Series(np.asarray(column)[is_listed].tolist(), rows)
    return frame.assign(**{name: np.ravel(column)[member] for name, column in of_members.items()})
