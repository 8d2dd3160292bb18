"""What every command that computes does first."""

import warnings
from argparse import Namespace

from jaxcop.runtime.settings import setup


def start(options: Namespace, cache: str | bool = True) -> None:
    """Set JAX up, and say which device is in use."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This machine's GPU")  # the next line says it
        configuration = setup(x64=not options.float32, cache=cache, route=options.route)
    print(configuration, end="\n\n", flush=True)
