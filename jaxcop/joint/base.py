"""A copula with a margin for each variable."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from equinox import AbstractVar
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxcop.copulas.base import Copula
from jaxcop.copulas.conditioning.verbs import Conditioning
from jaxcop.core.module import replace
from jaxcop.core.slots import Slots
from jaxcop.distributions.base import Distribution
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import Tree, stack, take


class Joint(Conditioning):
    """A joint distribution is a ``copula`` and its ``margins``, each a `Distribution` on the data's own scale."""

    copula: AbstractVar[Copula]
    margins: AbstractVar[Sequence[Distribution] | Distribution]
    """One for each variable: in a sequence, or along the last axis of a batch."""

    def slots(self, dtype: DTypeLike) -> Slots:
        return self.copula.slots(dtype)

    def with_values(self, values: Array) -> Self:
        return replace(self, copula=self.copula.with_values(values))

    def slot_names(self) -> list[str]:
        return self.copula.slot_names()

    def _by_margin(self, function: Callable[[Any, Any], Tree], columns: PyTree) -> Tree:
        """Apply each margin to its entry of the first axis. A batch takes one program, whatever its length."""
        if isinstance(self.margins, Distribution):
            return each(function, self.margins, columns)
        return stack([function(margin, take(columns, j)) for j, margin in enumerate(self.margins)])
