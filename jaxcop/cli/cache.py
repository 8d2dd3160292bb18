"""``jaxcop cache``: show or clear the compiled programs."""

import os
from argparse import Namespace

from jaxcop.runtime.cache import Cache


def run(options: Namespace) -> None:
    cache = Cache.at(options.folder, os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    held = contents(cache)
    if options.clear:
        cache.clear()
        print(f"Removed {held} from {cache.folder}")
    else:
        print(f"{cache.folder} holds {held}. The limit is {cache.most_bytes / 1e6:,.0f} MB.")


def contents(cache: Cache) -> str:
    entries = cache.entries()
    return f"{len(entries):,} file(s) of {sum(facts.st_size for facts in entries.values()) / 1e6:,.1f} MB"
