"""Regular vines."""

from jaxcop.vines import edge_fits, unsimplified  # noqa: F401 (they register how a vine and its pairs are refitted)
