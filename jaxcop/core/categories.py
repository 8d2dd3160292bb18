"""Categorical columns as numbers."""

from typing import Any

from jaxcop.core.inputs import is_labelled


def with_category_codes(data: Any) -> Any:
    """Replace each categorical column of a DataFrame by the place of its level, or NaN where it is missing."""
    if not is_labelled(data) or data.ndim != 2:
        return data
    coded = data.copy()
    for j, (name, column) in enumerate(data.items()):
        if column.dtype == "category":
            if not column.cat.ordered and len(column.cat.categories) > 2:
                raise ValueError(
                    f"Column {name!r} has categories in no order, which a copula needs. Order them with "
                    "pd.Categorical(column, levels, ordered=True), or make boolean columns with pd.get_dummies."
                )
            coded.isetitem(j, column.cat.codes.where(column.notna()).astype(float))
    return coded
