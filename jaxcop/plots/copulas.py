"""Pictures of copulas and their data."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.process import CopulaProcess
from jaxcop.core.inputs import Labels, as_floats, check_unit_interval
from jaxcop.core.parameters import check_model
from jaxcop.dependence.concordance import kendall_tau
from jaxcop.plots.axes import along_days, axes_or_new, literal
from jaxcop.runtime.messages import check_count
from jaxcop.vines.structure import edge_name
from jaxcop.vines.vine import Vine

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = (0.002, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3)
_MOST_NAMED = 10


def contour(copula: PairCopula, u: ArrayLike | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the density of a pair-copula with standard normal margins, over the normal scores of ``u`` if given."""
    from scipy import stats

    check_model(copula)
    ax = axes_or_new(ax, (4.2, 4.2))
    z = np.linspace(-3.2, 3.2, 128)
    grid = np.stack(np.meshgrid(z, z), axis=-1)
    density = np.asarray(copula.pdf(stats.norm.cdf(grid).tolist())) * stats.norm.pdf(grid).prod(axis=-1)
    if u is not None:
        ax.scatter(*_scores(u).T, s=5, color="0.65", linewidths=0)
    ax.contour(z, z, density, _LEVELS, cmap="viridis", norm="log", linewidths=1.2)
    first, second = Labels.of(u).names or ("normal score 0", "normal score 1")
    title = repr(copula) if len(repr(copula)) < 45 else type(copula).__name__
    ax.set(xlabel=literal(first), ylabel=literal(second), title=title, aspect="equal", xlim=z[[0, -1]], ylim=z[[0, -1]])
    return ax


def pairs(u: ArrayLike, ax: np.ndarray | None = None) -> np.ndarray:
    """Plot normal scores of each two columns below the diagonal, and their Kendall's tau above it.

    It takes d x d axes.
    """
    from matplotlib import colormaps

    z = _scores(u)
    tau = np.asarray(kendall_tau(u))
    dim = check_count(z.shape[1], "The number of columns", 2, 20)
    axes = axes_or_new(ax, (1.6 * dim + 0.5,) * 2, (dim, dim))
    names = Labels.of(u).names or range(dim)
    for (i, j), cell in np.ndenumerate(axes):
        cell.set(xticks=[], yticks=[])
        if i > j:
            cell.scatter(z[:, j], z[:, i], s=3, alpha=0.5, linewidths=0, rasterized=True)
            continue
        text = literal(names[i]) if i == j else rf"$\tau$ = {tau[i, j]:.2f}"
        cell.text(0.5, 0.5, text, ha="center", va="center", transform=cell.transAxes, weight="bold" if i == j else None)
        cell.set_facecolor("white" if i == j else colormaps["RdBu"](0.5 + 0.35 * tau[i, j]))
    return axes


def trees(vine: Vine, count: int | None = None, ax: np.ndarray | None = None) -> np.ndarray:
    """Plot a vine's first ``count`` trees (by default up to 4), one on each axes, with each edge's family and tau."""
    if not isinstance(vine, Vine):
        raise ValueError(f"Give a vine, such as fit.model, not a {type(vine).__name__}.")
    edges = vine.edges()
    taus = np.asarray(vine.pairs.kendall_tau())
    depth = int(vine.truncation)
    count = check_count(min(depth, 4) if count is None else count, "The number of trees", 1, depth)
    side = 2.2 + 1.1 * vine.dim**0.6
    axes = axes_or_new(ax, (side * count, side), (1, count))[0]
    nodes = list(vine.names or map(str, range(vine.dim)))
    for t, cell in enumerate(axes):
        tree = [edge for edge in edges if len(edge.given) == t]
        ends = np.asarray(vine.structure.feeds)[t, : len(tree)] // 2
        places = _layout(ends)
        for edge, tau, link in zip(tree, taus[t], ends, strict=False):
            cell.plot(*places[link].T, color="C0" if tau >= 0 else "C3", linewidth=0.7 + 5 * abs(tau))
            turn = getattr(edge.copula, "rotation", 0)
            label = f"{type(edge.copula).__name__}{f' {turn}°' if turn else ''}\n$\\tau$ = {tau:.2f}"
            cell.text(
                *places[link].mean(axis=0),
                label,
                ha="center",
                va="center",
                size=8,
                bbox={"fc": "white", "ec": "none", "pad": 1},
            )
        for name, place in zip(nodes, places, strict=True):
            name = literal(name).replace("|", "\n| ")
            cell.text(
                *place, name, ha="center", va="center", size=9, bbox={"boxstyle": "round", "fc": "#fdf2d9", "ec": "0.4"}
            )
        cell.set_title(f"tree {t}")
        cell.margins(0.2)
        cell.set_axis_off()
        nodes = [edge_name(edge, vine.names) for edge in tree]
    return axes


def _scores(u: ArrayLike) -> np.ndarray:
    from scipy.special import ndtri

    values = as_floats(u, "u")
    if values.ndim != 2:
        raise ValueError(f"u must have shape (rows, variables), not {values.shape}.")
    check_unit_interval(values, Labels.of(u))
    return ndtri(values)


def _layout(ends: np.ndarray) -> np.ndarray:
    """Return places whose distances are close to the numbers of edges between the nodes, by stress majorisation."""
    from scipy.sparse.csgraph import shortest_path

    size = len(ends) + 1
    adjacent = np.zeros((size, size))
    adjacent[tuple(ends.T)] = 1
    wanted = shortest_path(adjacent, directed=False) ** 0.85
    weights = 1 / (wanted + np.diag(np.full(size, np.inf))) ** 2
    turn = np.argsort(np.argsort(wanted[wanted[0].argmax()]))
    places = np.exp(1j * (1 + 5 * turn / size)) * wanted.max() / 2
    for _ in range(300):
        gaps = places[:, None] - places[None]
        targets = places[None] + wanted * gaps / (np.abs(gaps) + 1e-9)
        places = (places + np.average(targets, axis=1, weights=weights)) / 2
    return np.stack([places.real, places.imag], axis=1)


def tau_path(model: CopulaProcess, u: ArrayLike, ax: "Axes | None" = None) -> "Axes":
    """Plot each pair's Kendall's tau on the days of ``u``. More than ten pairs are drawn in grey, under their mean."""
    if not isinstance(model, CopulaProcess):
        raise ValueError("Give a model that changes over time, such as jc.DccEstimator().fit(u).model.")
    taus = model.tau_path(u)
    ax = axes_or_new(ax, (10, 4))
    days = along_days(ax, taus.index)
    if taus.shape[1] > _MOST_NAMED:
        ax.plot(days, taus.to_numpy(), color="0.8", linewidth=0.5)
        taus = taus.mean(axis=1).to_frame(f"mean of {taus.shape[1]:,} pairs")
    for name, path in taus.items():
        ax.plot(days, path.to_numpy(), linewidth=1, label=literal(name))
    ax.set(ylabel="Kendall's tau")
    ax.legend(frameon=False, ncols=5, fontsize=9)
    return ax
