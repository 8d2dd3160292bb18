"""The ``jaxcop`` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from jaxcop.cli.arguments import parse


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack a letter of some name
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            options = parse(sys.argv[1:] if arguments is None else arguments)
            # A command is imported only now, so that help and a mistyped option do not wait for JAX.
            import_module(f"jaxcop.cli.{options.command}").run(options)
        except KeyboardInterrupt:
            print("jaxcop: interrupted. A run with --checkpoint DIR resumes where it stopped.", file=sys.stderr)
            if arguments is None:
                os._exit(130)  # an ordinary exit would wait for the compiler
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, MemoryError) as error:
            print(f"jaxcop: error: {' '.join(str(error).split()) or 'out of memory'}", file=sys.stderr)
            return 2
    return 0
