"""Checking a model that was built without its constructor, as a loaded one is.

NaN is a failed fit, and passes. So does anything in padding, which ``used`` leaves unmarked for each member of a batch.
"""

from collections.abc import Iterable, Sequence
from functools import singledispatch
from typing import get_args

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcop.copulas.bernstein.grid import GridCopula
from jaxcop.copulas.covariates.conditional import ConditionalCopula
from jaxcop.copulas.covariates.pair import CovariatePair
from jaxcop.copulas.dynamic.dcc import Dcc, Origin
from jaxcop.copulas.dynamic.gas import Gas, checked_family
from jaxcop.copulas.kernel.knots import SMALLEST_GRID
from jaxcop.copulas.kernel.model import KernelCopula, is_copula_density
from jaxcop.copulas.mixture.model import Mixture
from jaxcop.copulas.multivariate.archimedean import Archimedean
from jaxcop.copulas.multivariate.elliptical import Elliptical, MultivariateStudentT
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.rotation import ROTATIONS
from jaxcop.copulas.parametric.selected import SelectedPair, width_of
from jaxcop.copulas.parametric.student import DEGREES_OF_FREEDOM
from jaxcop.copulas.union import UnionPair
from jaxcop.core.model import Model, Parametric
from jaxcop.joint.distribution import JointDistribution
from jaxcop.joint.table.model import TableDistribution, varies
from jaxcop.margins.garch.model import BOXES, Garch, Start
from jaxcop.margins.process import Process
from jaxcop.margins.regressors import Regression
from jaxcop.vines.process import GasEdge, VineProcess
from jaxcop.vines.structure import Structure, edge_mask
from jaxcop.vines.varying import VaryingPair
from jaxcop.vines.vine import Vine

Used = np.ndarray | bool
_ROUNDING = 1e-5


@singledispatch
def validate(model: object, used: Used = True) -> None:
    """Raise a ValueError unless the values of a model, or of each of a batch, lie in its domain."""
    _require(isinstance(model, Model), True, f"a {type(model).__name__} stands where a model should")


def _require(valid: ArrayLike, used: Used, fault: str) -> None:
    """``valid`` has the batch's axes, and maybe more after them."""
    valid = np.asarray(valid)
    if not np.all(valid.all(axis=tuple(range(np.ndim(used), valid.ndim))) | ~np.asarray(used)):
        raise ValueError(fault)


def _check_range(values: ArrayLike, limits: tuple[float, float], used: Used, name: str) -> None:
    low, high = limits
    found = np.asarray(values, float)
    inside = (found >= low - _ROUNDING * abs(low)) & (found <= high + _ROUNDING * abs(high))
    _require(inside | np.isnan(found), used, f"{name} is outside [{low:g}, {high:g}]")


def _check_integers(values: ArrayLike, allowed: Iterable[int], used: Used, name: str) -> None:
    _require(np.asarray(values).dtype.kind in "iu" and np.isin(values, list(allowed)), used, f"{name} is out of range")


def _check_parameters(owner: Parametric | type[Parametric], values: Sequence[ArrayLike], used: Used) -> None:
    kind = owner if isinstance(owner, type) else type(owner)
    for parameter, value in zip(owner.parameters, values, strict=False):
        name = f"{kind.__name__}'s {parameter.name}"
        _require(np.shape(value) == np.shape(values[0]), True, f"{name} has the wrong shape")
        _check_range(value, parameter.limits, used, name)


@validate.register
def _parametric(model: Parametric, used: Used = True) -> None:
    _check_parameters(model, model.values, used)
    if isinstance(model, Family):
        _check_integers(model.rotation, ROTATIONS, True, "a rotation")
    if isinstance(model, Process):
        validate(model.innovation, used)


@validate.register
def _selected(model: SelectedPair, used: Used = True) -> None:
    shape = (*np.shape(model.index), width_of(model.families))
    _require(np.shape(model.values) == shape, True, "a pair's parameters have the wrong shape")
    _check_integers(model.index, range(len(model.families)), used, "a family's number")
    _check_integers(model.rotation, ROTATIONS, used, "a rotation")
    for i, family in enumerate(model.families):
        _check_parameters(
            family, list(np.moveaxis(np.asarray(model.values), -1, 0)), np.asarray(used & (model.index == i))
        )


@validate.register
def _union(model: UnionPair, used: Used = True) -> None:
    _check_integers(model.index, range(len(model.options)), used, "a pair's kind")
    for i, option in enumerate(model.options):
        validate(option, np.asarray(used & (model.index == i)))


@validate.register
def _mixture(model: Mixture, used: Used = True) -> None:
    _require(model.weights.shape[-1:] == (len(model.components),), True, "a mixture lacks a weight or a component")
    _check_range(model.weights, (0, np.inf), used, "a mixture's weight")
    _require(~(model.weights.sum(axis=-1) == 0), used, "a mixture's weights are all 0")
    for component in model.components:
        validate(component, used)


@validate.register
def _grid(model: GridCopula, used: Used = True) -> None:
    batch = model.batch_shape
    if model.cells is None:
        _require(model.table.shape == batch + model.shape, True, "a table has the wrong shape")
    else:
        _require(model.cells.shape == (*model.table.shape, model.dim), True, "the cells have the wrong shape")
        _require((model.cells >= 0) & (model.cells < np.array(model.shape)), used, "a cell is outside the grid")
    _require((np.asarray(model.m) >= 1) & (np.asarray(model.m) <= model.shape), used, "a grid size is out of range")
    _check_range(model.table, (-_ROUNDING, np.inf), used, "a cell's mass")
    _check_range(model.table.reshape(*batch, -1).sum(axis=-1), (0.99, 1.01), used, "the sum of a table")


@validate.register
def _kernel(model: KernelCopula, used: Used = True) -> None:
    shape = (*np.shape(model.freedom), model.grid_size, model.grid_size)
    _require(model.densities.shape == shape and model.grid_size >= SMALLEST_GRID, True, "a table has the wrong shape")
    failed = np.isnan(model.densities).all(axis=(-2, -1))
    _require(is_copula_density(model.densities) | failed, used, "a kernel pair's margins are not uniform")


@validate.register
def _archimedean(model: Archimedean, used: Used = True) -> None:
    _check_range(model.theta, (model.independent_at, np.inf), used, "theta")
    _check_integers(model.size, range(2, 1001), True, "the dimension")


@validate.register
def _elliptical(model: Elliptical, used: Used = True) -> None:
    identity = np.eye(model.dim)
    corr = np.where(np.isnan(model.corr).any(axis=(-2, -1), keepdims=True), identity, model.corr)
    shaped = (np.abs(corr - corr.swapaxes(-1, -2)) < _ROUNDING) & (np.abs(corr - 1) * identity < _ROUNDING)
    _require(shaped, used, "corr is not symmetric with ones on its diagonal")
    _require(np.linalg.eigvalsh(corr) > -_ROUNDING, used, "corr is not positive definite")
    if isinstance(model, MultivariateStudentT):
        _check_range(model.df, DEGREES_OF_FREEDOM.limits, used, "df")


@validate.register
def _dcc(model: Dcc, used: Used = True) -> None:
    _parametric(model, used)
    _require(model.origin in get_args(Origin), True, f"origin is {model.origin!r}")
    _check_range(model.a + model.b, (0, 1), used, "a + b")
    target = np.where(np.isnan(model.target).any(axis=(-2, -1), keepdims=True), np.eye(model.dim), model.target)
    _require(np.abs(target - target.swapaxes(-1, -2)) < _ROUNDING, used, "the target is not symmetric")
    _require(np.linalg.eigvalsh(target) > 0, used, "the target is not positive definite")


@validate.register
def _gas(model: Gas, used: Used = True) -> None:
    checked_family(model.family, model.rotation, model.scaling)
    _parametric(model, used)


@validate.register
def _wrapper(model: GasEdge | VineProcess | Regression | ConditionalCopula, used: Used = True) -> None:
    for part in jax.tree.leaves(model, is_leaf=lambda part: part is not model and isinstance(part, Model)):
        if isinstance(part, Model):
            validate(part, used)


@validate.register
def _covariate(model: CovariatePair, used: Used = True) -> None:
    rest = model.family.parameters[1:]
    shaped = model.slopes.shape == model.centre.shape and model.others.shape == (*model.batch_shape, len(rest))
    _require(shaped, True, "a pair's coefficients have the wrong shape")
    _check_integers(model.rotation, ROTATIONS, True, "a rotation")
    for j, parameter in enumerate(rest):
        _check_range(model.others[..., j], parameter.limits, used, parameter.name)


@validate.register
def _varying(model: VaryingPair, used: Used = True) -> None:
    validate(model.pair, used)


@validate.register
def _structure(model: Structure, used: Used = True) -> None:
    batch = model.batch_shape
    shape = (*batch, model.trees, model.dim, 2)
    _require(model.feeds.shape == shape == model.conditioned.shape, True, "a structure has the wrong shape")
    _require(np.sort(model.order) == np.arange(model.dim), used, "a structure's order is no permutation")
    known = np.broadcast_to(np.arange(2 * model.dim) // 2, (*batch, 2 * model.dim))
    for t in range(model.trees):
        real = slice(2 * (model.dim - 1 - t))
        feeds = model.feeds[..., t, :, :].reshape(*batch, -1)[..., real]
        _check_integers(feeds, range(known.shape[-1]), True, "a structure's edge")
        known = np.take_along_axis(known, np.asarray(feeds), axis=-1)
        stated = model.conditioned[..., t, :, :].reshape(*batch, -1)[..., real]
        _require(known == stated, used, "a structure's edges do not match their variables")
        _require(known[..., ::2] != known[..., 1::2], used, "an edge joins a variable to itself")


@validate.register
def _vine(model: Vine, used: Used = True) -> None:
    structure = model.structure
    validate(structure, used)
    _check_integers(model.truncation, range(structure.trees + 1), used, "the truncation")
    _require(model.names is None or len(model.names) == model.dim, True, "a vine has the wrong number of names")
    in_use = np.arange(structure.trees)[:, None] < np.asarray(model.truncation)[..., None, None]
    active = edge_mask(structure.trees, model.dim) & in_use & np.asarray(used)[..., None, None]
    shaped = all(np.shape(leaf)[: active.ndim] == active.shape for leaf in jax.tree.leaves(model.pairs))
    _require(shaped, True, "a vine's pairs do not match its structure")
    validate(model.pairs, active)


@validate.register
def _joint(model: JointDistribution, used: Used = True) -> None:
    validate(model.copula, used)
    margins = [part for part in (model.loc, model.scale, model.df) if part is not None]
    _require(all(part.shape[-1:] == (model.dim,) for part in margins), True, "a margin is missing")
    _check_range(model.scale, (0, np.inf), used, "a scale")
    _check_range(1 if model.df is None else model.df, (1, 500), used, "df")


@validate.register
def _table(model: TableDistribution, used: Used = True) -> None:
    validate(model.copula, used)
    is_whole = len(model.margins) == len(model.labels) and sum(map(varies, model.margins)) == model.copula.dim
    _require(is_whole, True, "a margin is missing")
    for margin in model.margins:
        _require(margin.atoms.shape == margin.masses.shape and len(margin.table) == 3, True, "a margin is cut short")
        _require(np.diff(margin.table[:2]) > 0, True, "a margin's table does not increase")
        _require(np.diff(margin.atoms) > 0, True, "a margin's atoms are out of order")
        _check_range(np.r_[margin.masses, margin.masses.sum()], (0, 1 + _ROUNDING), True, "an atom's probability")


@validate.register
def _garch(model: Garch, used: Used = True) -> None:
    _require(model.start in get_args(Start), True, f"start is {model.start!r}")
    for name, value in model.present.items():
        _check_range(value, BOXES[name], used, name)
    _check_range(model.response_to_falls, (-_ROUNDING, np.inf), used, "alpha + gamma")
    if model.law is not None:
        validate(model.law, used)
