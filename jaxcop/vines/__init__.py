"""Regular vines."""

from jaxcop.vines import edge_fits  # noqa: F401 (it registers how a vine is refitted)
