"""Run a notebook and store its outputs; or with ``--check``, tell whether those that it has are stale.

A check runs it at reduced size. Its numbers must be those of the same run when the outputs were stored.
"""

import os
import re
import sys
from pathlib import Path

import nbformat
import numpy as np
from nbclient import NotebookClient


def executed(path, quick):
    notebook = nbformat.read(path, as_version=4)
    environment = os.environ | {"JAXCOP_QUICK": "1" * quick, "TQDM_DISABLE": "1"}
    client = NotebookClient(notebook, timeout=1200, record_timing=False, resources={"metadata": {"path": path.parent}})
    return client.execute(env=environment)


def numbers(notebook):
    outputs = [
        output for cell in notebook.cells for output in cell.get("outputs", ()) if output.get("name") != "stderr"
    ]
    text = " ".join(output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs)
    return [float(number) for number in re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", text)]


def drop_paths(notebook):
    """A warning begins with the name of a temporary file, and ends with a line of the cell."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if output.get("name") == "stderr":
            output.text = re.sub(r"(?m)^\S+:\d+: (\w+Warning: .*\n)  .*\n", r"\1", output.text)


def main(path, check):
    quick = executed(path, quick=True)
    if not check:
        notebook = executed(path, quick=False)
        notebook.metadata["quick_numbers"] = " ".join(map(str, numbers(quick)))
        drop_paths(notebook)
        return nbformat.write(notebook, path)
    found, stored = numbers(quick), np.array(quick.metadata.get("quick_numbers", "").split(), float)
    # Another CPU may change a last printed digit.
    if len(found) != len(stored) or not np.allclose(found, stored, rtol=0.02, atol=0.011):
        sys.exit(f"The outputs of {path} are stale. Run `make notebooks`.")


if __name__ == "__main__":
    main(Path(sys.argv[-1]), "--check" in sys.argv)
