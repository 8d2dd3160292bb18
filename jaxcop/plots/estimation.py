"""Pictures of how an estimate came about, and of how sure it is."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxcop.copulas.bernstein.grid_size import Rule
from jaxcop.copulas.mixture.estimator import MixtureFit
from jaxcop.dependence import tails
from jaxcop.dependence.statistic import sample_statistic
from jaxcop.inference.bootstrap import Bootstrap
from jaxcop.inference.covariance import Covariance
from jaxcop.plots.axes import axes_or_new, literal
from jaxcop.runtime.messages import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def tail_curve(x: ArrayLike, tail: tails.Tail = "lower", ax: "Axes | None" = None) -> "Axes":
    """Plot the tail dependence estimate of two columns against the number of extreme rows, with its plateau."""
    curve, estimate, first, last = map(np.asarray, tails.tail_curve(x, tail))
    ax = axes_or_new(ax, (6, 3.5))
    shown = min(len(curve), max(len(curve) // 3, 2 * int(last)))
    ax.plot(np.arange(1, shown + 1), curve[:shown], linewidth=1)
    ax.axvspan(first, last, color="C1", alpha=0.15, linewidth=0)
    ax.axhline(estimate, color="C1", label=f"plateau: {estimate:.3f}" if last else "no plateau")
    ax.set(xlabel="extreme rows, k", ylabel=f"{tail} tail dependence", ylim=(-0.02, 1.02))
    ax.legend(frameon=False)
    return ax


def grid_criterion(
    u: ArrayLike, rule: Literal["lscv", "aicc"] = "lscv", max_m: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the criterion that "lscv" or "aicc" minimises over the grid size of a Bernstein copula, for one sample."""
    check_choice(rule, "rule", ("lscv", "aicc"))
    scores = np.asarray(sample_statistic(Rule.scores, Rule(rule, max_m=max_m), u, None))
    if scores.ndim != 1:
        raise ValueError(f"u must be one sample of shape (n, d), not {np.shape(u)}.")
    ax = axes_or_new(ax, (6, 3.5))
    sizes = 2 + np.arange(len(scores))
    best = scores.argmin()
    ax.plot(sizes, scores, ".-", linewidth=1)
    ax.plot(sizes[best], scores[best], "o", color="C1", label=f"m = {sizes[best]}")
    ax.set(xlabel="grid size, m", ylabel={"lscv": "cross-validation score", "aicc": "AICc"}[rule])
    ax.legend(frameon=False)
    return ax


def em_path(fit: MixtureFit, ax: "Axes | None" = None) -> "Axes":
    """Plot the log-likelihood at each step of the winning run of a `MixtureEstimator`."""
    from matplotlib.ticker import MaxNLocator

    if not isinstance(fit, MixtureFit) or fit.batch_shape:
        raise ValueError("Give one fit of jc.MixtureEstimator to a pair.")
    ax = axes_or_new(ax, (6, 3.5))
    path = np.asarray(fit.path)
    ax.plot(path[: np.argmax(path == path[-1]) + 2], ".-", linewidth=1)
    ax.set(xlabel="step (EM, then Newton)", ylabel="log-likelihood")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def estimates(result: Covariance | Bootstrap, confidence: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Plot the estimates and intervals of a `covariance` or a `bootstrap`. A wide scale is logarithmic beyond 1."""
    from matplotlib.ticker import SymmetricalLogLocator

    table = result.table(confidence)
    ax = axes_or_new(ax, (6, 1 + 0.3 * len(table)))
    rows = np.arange(len(table))
    reach = 3 * np.nanmax(table.estimate.abs().to_numpy(), initial=1)
    ax.hlines(rows, table.lower, table.upper.where(~np.isinf(table.upper), reach))
    ax.plot(table.estimate, rows, "o", markersize=4)
    ax.plot(np.where(np.isinf(table.upper), reach, np.nan), rows, ">", color="C0")
    ax.axvline(0, color="0.7", linewidth=0.8)
    notes = [f" ({flag})" if flag else "" for flag in table.get("flag", [""] * len(table))]
    ax.set_yticks(rows, [literal(name) + note for name, note in zip(table.index, notes, strict=True)])
    if reach > 12:
        ax.set_xscale("symlog", linthresh=1, linscale=1)
        ax.xaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=1, subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=f"estimate and {100 * confidence:g}% interval", ylim=(len(table) - 0.5, -0.5))
    return ax
