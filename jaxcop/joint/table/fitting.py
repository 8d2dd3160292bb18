"""Fitting the margin of one column."""

from typing import Literal, NamedTuple

import numpy as np

from jaxcop.core.module import replace
from jaxcop.dependence.sample import MIN_ROWS
from jaxcop.joint.table import families, smoothing
from jaxcop.joint.table.features import Bounds, Tally, grid_of, natural_bounds, surplus
from jaxcop.joint.table.margin import Margin

Kind = Literal["kernel", "empirical", "parametric"]
SMOOTHERS = {"kernel": smoothing.kernel, "empirical": smoothing.empirical, "parametric": families.best_family}
FREE = (-np.inf, np.inf)
_FEW_LEVELS = 12
_WIDE = 0.02
"""Ties up to this share of the rows barely weaken a dependence, so a copula takes them as points, which is quicker."""
_NARROWEST_CELL = 1e-4
_MOST_CELLS = 100_000


class Wishes(NamedTuple):
    """`Wishes` holds what the options and the column's type say. None leaves the choice to the values."""

    kind: Kind | families.Frozen = "kernel"
    bounds: Bounds = FREE
    tails: bool | None = None
    is_discrete: bool | None = None
    has_levels: bool = False
    is_zero_inflated: bool = False


def fitted_margin(tally: Tally, wishes: Wishes) -> Margin:
    values = tally.values
    if values[0] < wishes.bounds[0] or values[-1] > wishes.bounds[1]:
        raise ValueError(f"its values run from {values[0]:g} to {values[-1]:g}, beyond the bounds {wishes.bounds}.")
    is_given = not isinstance(wishes.kind, str)
    step = 0.0 if is_given or wishes.is_discrete is False else grid_of(tally)
    is_count = step >= 1 and not np.any(values % 1) and not wishes.is_zero_inflated
    if not is_given and _has_few_levels(tally, wishes, step, is_count):
        margin = replace(smoothing.frequencies(tally), step=0.0 if wishes.is_discrete else _exact(step, values))
    elif wishes.kind == "parametric" and is_count and not wishes.tails and np.ptp(values) < _MOST_CELLS:
        margin = families.best_count_family(tally, wishes.bounds)
    elif is_given and not wishes.is_zero_inflated:
        margin = families.tabulated(wishes.kind)
    else:
        margin = _atoms_and_rest(tally, wishes, step)
    return replace(margin, wide=_wide_values(margin, tally, bool(wishes.is_discrete)))


def _has_few_levels(tally: Tally, wishes: Wishes, step: float, is_count: bool) -> bool:
    levels = len(tally.values)
    if wishes.has_levels or levels == 1 or tally.total < MIN_ROWS or (wishes.is_discrete and not step):
        return True
    if wishes.is_discrete is False or wishes.tails or (wishes.kind == "parametric" and is_count):
        return False
    return (wishes.kind == "empirical" and is_count) or (levels <= _FEW_LEVELS and tally.total >= 2 * levels)


def _exact(step: float, values: np.ndarray) -> float:
    """Levels keep a step under 1 only as the unit of their density."""
    return step if 0 < step < 1 and np.allclose(values / step, np.rint(values / step), rtol=0, atol=0.02) else 0.0


def _atoms_and_rest(tally: Tally, wishes: Wishes, step: float) -> Margin:
    grid = replace(smoothing.frequencies(tally), step=step)
    tally = Tally.of(np.clip(grid.rounded(tally.values), *wishes.bounds), tally.counts)
    values, counts = tally
    finds_atoms = wishes.is_discrete is not False and isinstance(wishes.kind, str)
    atoms = surplus(tally, step) if finds_atoms else np.zeros(len(values))
    is_named = (values == 0) & wishes.is_zero_inflated | np.isin(values, wishes.bounds) & (not step)
    atoms = np.where(is_named, counts, atoms)
    rest = Tally.of(values, counts - atoms)
    if len(rest.values) < 3 or rest.total < MIN_ROWS / 2:
        return smoothing.frequencies(tally)
    if isinstance(wishes.kind, str):
        margin = _smooth(rest, wishes, natural_bounds(tally, atoms, step), step)
    else:
        margin = families.tabulated(wishes.kind)
    if margin.atoms.size:
        raise ValueError("it is discrete already, so leave it out of zero_inflated.")
    masses = atoms[atoms > 0] / tally.total
    parts = [margin.description + f" in steps of {step:g}" * bool(step)]
    if masses.size:
        parts += [f"{masses.size} atom(s), the largest {masses.max():.3g} at {values[atoms.argmax()]:g}"]
    changes = {"atoms": values[atoms > 0], "masses": masses, "step": step}
    return replace(margin, description="; ".join(parts), freedom=margin.freedom + masses.size, **changes)


def _smooth(rest: Tally, wishes: Wishes, natural: Bounds, step: float) -> Margin:
    x = rest.points(step)
    low, high = np.where(np.isfinite(wishes.bounds), wishes.bounds, natural)
    if wishes.kind == "parametric":  # a bound far from the data, or only above them, would just rule families out
        low = low if np.isfinite(wishes.bounds[0]) or x.min() - low < 3 * x.std() else -np.inf
        high = high if np.isfinite(wishes.bounds[1]) or np.isfinite(low) else np.inf
    ends = (low, high)
    if step:  # out to the edges of the outermost cells
        ends = (np.ceil(low / step - 1e-6) - 0.5) * step, (np.floor(high / step + 1e-6) + 0.5) * step
    margin = SMOOTHERS[wishes.kind](x, ends)
    if wishes.tails or (wishes.tails is None and wishes.kind == "kernel"):
        margin = smoothing.with_pareto_tails(margin, x, only_heavy=not wishes.tails)
    return replace(margin, support=np.array([low, high]) if step or wishes.kind != "parametric" else margin.support)


def _wide_values(margin: Margin, tally: Tally, is_discrete: bool) -> np.ndarray:
    least = 0 if is_discrete else _WIDE
    if margin.step and margin.table.size:
        first, last = np.rint(margin.curve.value_at(np.array([-4.0, 4.0])) / margin.step)
        cells = margin.rounded(margin.step * np.arange(first, min(last, first + _MOST_CELLS) + 1))
        chances = np.subtract(*margin.interval(cells))
        if np.max(chances[~np.isin(cells, margin.atoms)], initial=0) > least:
            return np.union1d(cells[chances > _NARROWEST_CELL], margin.atoms)
    return margin.atoms if margin.masses.max(initial=0) > least and len(tally.values) > 1 else margin.atoms[:0]
