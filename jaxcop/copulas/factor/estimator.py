"""Fitting a factor copula of either kind."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, Self, final

import equinox as eqx

from jaxcop.copulas.base import Copula
from jaxcop.copulas.estimator import CopulaEstimator, as_copula_estimator, ready
from jaxcop.copulas.factor.elliptical_fit import factor_fit
from jaxcop.copulas.factor.pairs import numbered
from jaxcop.copulas.factor.pairs_fit import pair_factor_fit
from jaxcop.core.estimator import Estimator, Traits
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Sample
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_choice, check_count

_FEWEST_LINKS = 3
"""Fewer variables do not identify their links to a factor."""


@final
class FactorEstimator(CopulaEstimator[Copula]):
    """Fit a copula of up to thousands of variables, which a few latent factors join. Rows may be fewer than variables.

    By default it is a `FactorCopula`, with BIC choosing the number of factors and the links among the residuals. With
    ``links`` it is a `PairFactorCopula`, fitted by maximum likelihood.

    Parameters
    ----------
    factors
        Their number, in place of choosing up to 32. With ``links`` there is one, beside those of any groups.
    links
        A pair estimator, such as `ParametricEstimator`, which chooses the copula of each variable and its factor.
    groups
        With ``links``, each column's group, such as its sector: a list of labels, or a dict or Series by column name.
    family
        Without ``links``, "student" or "gaussian".

    Examples
    --------
    >>> u = jc.FactorCopula([0.7] * 12).sample(0, 500)
    >>> jc.FactorEstimator(family="gaussian").fit(u).model
    Gaussian copula of 12 variables with 1 factor(s) and 0 residual link(s)
    """

    factors: int | None = eqx.field(static=True)
    links: Estimator | None
    groups: tuple | None = eqx.field(static=True)
    family: Literal["student", "gaussian"] = eqx.field(static=True)

    def __init__(
        self,
        factors: int | None = None,
        links: Estimator | None = None,
        groups: Iterable[Hashable] | Mapping[Hashable, Hashable] | None = None,
        family: Literal["student", "gaussian"] = "student",
    ) -> None:
        check_choice(family, "family", ("student", "gaussian"))
        self.factors = None if factors is None else check_count(factors, "factors", 1)
        self.links = None if links is None else as_copula_estimator(links, "links", "jc.ParametricEstimator()")
        self.groups = None if groups is None else _listed(groups)
        self.family = family
        if self.links is None:
            if groups is not None:
                raise ValueError("groups need links=jc.ParametricEstimator(). Without links, the fit finds its own.")
            return
        if self.factors not in (None, 1) or family != "student":
            raise ValueError(
                "With links there is one common factor, and they choose the families. For more, give groups."
            )
        traits = self.links.traits
        if not traits.fits_pairs or traits.rows_are_ordered or traits.has_covariates or traits.maximises != "joint":
            raise ValueError(
                f"links must maximise a pair's likelihood, as jc.ParametricEstimator() does, not {links!r}."
            )

    @property
    def traits(self) -> Traits:
        if self.links is None:
            return Traits(honours_weights=True, fits_pairs=False, chooses_form=True)
        return self.links.traits._replace(fits_pairs=False, takes_gaps=False)

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        check_memory(64 * dim * (dim + 2 * n), f"A factor fit to shape {(n, dim)}", "Fit fewer rows or columns.")
        if self.links is None:
            if self.factors is not None and self.factors >= min(n, dim):
                raise ValueError(f"u has shape {(n, dim)}, so it cannot have {self.factors} factors. Ask for fewer.")
            return self
        if dim < _FEWEST_LINKS:
            raise ValueError(f"u has {dim} columns, and a factor needs {_FEWEST_LINKS}. Fit the pair itself.")
        return replace(self, links=ready(self.links, n, 2, None), groups=self.groups and self._numbers(dim, names))

    def _numbers(self, dim: int, names: Names) -> tuple[int, ...]:
        labels: Any = self.groups
        if isinstance(labels[0], tuple):
            by_column = dict(labels)
            for name in (name for name in names or map(str, range(dim)) if name not in by_column):
                raise ValueError(f"groups has no entry for the column {name!r}. Give each column its group.")
            labels = [by_column[name] for name in names or map(str, range(dim))]
        if len(labels) != dim:
            raise ValueError(f"groups has {len(labels)} labels, but u has {dim} columns. Give a dict by column name.")
        label, size = Counter(labels).most_common()[-1]
        if size < _FEWEST_LINKS:
            raise ValueError(
                f"The group {label!r} has {size} column(s), and needs {_FEWEST_LINKS}. Join it to another."
            )
        if size == dim:
            raise ValueError("groups puts all columns in one group, which the common factor joins. Leave groups out.")
        return numbered(labels)

    def fit_one(self, data: Sample, /) -> Fit:
        if self.links is None:
            return factor_fit(data, self.factors, self.family == "student")
        return pair_factor_fit(self.links, self.groups and self._numbers(data.dim, None), data)


def _listed(groups: Any) -> tuple:
    """Return labels as text, each after its column's name if they come with those."""
    if isinstance(groups, str) or not isinstance(groups, Iterable) or not (listed := list(groups)):
        raise ValueError(f'groups must label each column, as in ["bank", "bank", "oil", ...], not {groups!r}.')
    listed = list(groups.items()) if hasattr(groups, "items") else listed
    return tuple(tuple(map(str, own)) if isinstance(own, tuple) else str(own) for own in listed)
