"""Laws under a condition: of one variable, and of the pair on a vine's edge."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.copulas.conditioning.verbs import Conditioning
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import is_labelled, position
from jaxcop.core.model import anonymous
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Sample
from jaxcop.inference.gof.simplified import directions
from jaxcop.numerics.probability import Probability
from jaxcop.plots.axes import axes_or_new, literal
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import cast, host, take
from jaxcop.vines.vine import Vine

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 20_000
_MOST_BARS = 40
_COPIES = 50


def conditional(model: Conditioning, target: Hashable, given: Any, ax: "Axes | None" = None) -> "Axes":
    """Plot the law of one variable under a condition, in front of its law without it. Each is from 20,000 draws."""
    import pandas as pd

    if not isinstance(model, Conditioning) or model.batch_shape:
        raise ValueError(f"Give one copula or joint distribution, such as fit.model, not {type(model).__name__}.")
    j = position(target, model._names, model._width)
    read = model._given(given, "given")
    if len(read.low) > 1:
        raise ValueError(f"given has {len(read.low):,} rows. Give one condition.")
    draws = model.sample(0, _DRAWS), model.sample_conditional(0, _DRAWS, given)  # type: ignore[attr-defined]
    columns = [own.iloc[:, j] if is_labelled(own) else pd.Series(np.asarray(own)[:, j]) for own in draws]
    styles: tuple[dict[str, Any], ...] = (
        {"label": "with no condition", "color": "0.75"},
        {"label": literal(read.described(0, model._names)), "alpha": 0.6},
    )
    ax = axes_or_new(ax, (6, 3.6))
    both = pd.concat(columns)
    has_levels = both.nunique() <= _MOST_BARS or both.dtype.kind not in "fiuM"
    if has_levels:
        levels = both.value_counts().head(_MOST_BARS).sort_index().index
        places = levels if both.dtype.kind in "fiu" else list(map(literal, levels))
        width = 0.8 * (np.diff(levels).min() if both.dtype.kind in "fiu" and len(levels) > 1 else 1)
        for column, style in zip(columns, styles, strict=True):
            ax.bar(places, column.value_counts(normalize=True).reindex(levels, fill_value=0), width, **style)
    else:
        low, high = both.quantile([0.001, 0.999], interpolation="nearest")
        # Bins that are no multiple of a whole number would hold unequal counts of them.
        bins = np.arange(low - 0.5, high + 1, -(-(high - low) // 50)) if both.dtype.kind in "iu" else 60
        for column, style in zip(columns, styles, strict=True):
            ax.hist(column[column.between(low, high)], bins, density=True, **style)
    ax.set(xlabel=literal(model._name(j)), ylabel="probability" if has_levels else "density")
    ax.legend(frameon=False)
    return ax


def conditional_tau(fit: Fit | Vine, u: ArrayLike, edge: str, ax: "Axes | None" = None) -> "Axes":
    """Plot a vine's edge, such as ``"Co,Sc|Ti"``: the tau of its inputs in groups of rows, and the model's own.

    The rows are grouped by the conditioning variable, or by the first principal component of several. The bars are
    about two standard errors.
    """
    from scipy import stats

    vine = fit.model if isinstance(fit, Fit) else fit
    if not isinstance(vine, Vine) or vine.batch_shape:
        raise ValueError("Give one vine or its fit, such as jc.VineEstimator().fit(u).")
    edges = {name: (place, given) for name, place, given in vine._conditional_edges()}
    check_choice(edge, "edge", edges)
    place, given = edges[edge]
    sample = vine.read(u)
    is_given = host(np.isin(np.arange(vine.dim), given))
    along = np.asarray(sample.u.value[given[0]] if len(given) == 1 else directions(sample.u, is_given)[0])
    inputs, redrawn = np.asarray(_inputs_and_draws(anonymous(vine), sample, jnp.array(place)))[
        :, :, :, np.argsort(along)
    ]
    groups = np.array_split(np.arange(len(along)), np.clip(len(along) // 80, 3, 12))
    centres = [np.sort(along)[rows].mean() for rows in groups]

    def taus(pairs: np.ndarray) -> np.ndarray:
        return np.array([stats.kendalltau(*pairs[:, :, rows].reshape(2, -1)).statistic for rows in groups])

    found = taus(inputs[:, :1])
    ax = axes_or_new(ax, (6, 3.6))
    errors = (1 - found**2) * 2 / 3 / np.sqrt(list(map(len, groups)))
    ax.errorbar(centres, found, 2 * errors, fmt="o", label="data")
    ax.plot(centres, taus(redrawn), label="model")
    name = vine._name(given[0]) if len(given) == 1 else "first principal component of the conditioning variables"
    ax.set(xlabel=literal(name), ylabel=literal(f"Kendall's tau of {edge}"), xlim=(0, 1))
    ax.legend(frameon=False)
    return ax


@compiled()
def _inputs_and_draws(vine: Vine, sample: Sample, place: Array) -> Float[Array, "2 2 copies n"]:
    """Return an edge's inputs, and draws from its pair at each row's conditioning values."""
    vine = cast(vine, sample.dtype)
    pair = take(vine.pairs, tuple(place))._at_rows(replace(sample, variables=sample.columns))
    first, level = map(Probability.of, jax.random.uniform(jax.random.key(0), (2, _COPIES, sample.rows), sample.dtype))
    drawn = jnp.stack([first.value, pair.conditional_quantile(first, level, True).value])
    return jnp.stack([jnp.broadcast_to(vine._edge_inputs(sample)[tuple(place)][:, None], drawn.shape), drawn])
