"""Pairs and vines to and from pyvinecopulib, and from R's VineCopula."""

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcop.copulas.kernel.model import KernelCopula
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.catalogue import FAMILIES
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.independence import Independence
from jaxcop.copulas.parametric.tawn import Tawn
from jaxcop.core.inputs import position
from jaxcop.core.parameters import check_model
from jaxcop.vines.structure import Structure
from jaxcop.vines.vine import Edge, Vine

_WIDER_THAN_BOX = {
    ("gaussian", "rho"): (-1, 1),
    ("student", "rho"): (-1, 1),
    ("bb8", "delta"): (1e-4, 1),
    ("tawn", "psi1"): (0, 1),
    ("tawn", "psi2"): (0, 1),
}
"""The bounds of pyvinecopulib 1.0, where they differ from those that the estimators search."""


def from_pyvinecopulib(source: Any) -> PairCopula | Vine:
    """Build a pair-copula or a vine from a ``Bicop``, a ``Vinecop``, or their JSON as text, a dict or a file.

    A model here has no variable types. To use one of discrete variables, give it `Intervals`.
    """
    if hasattr(source, "to_json"):
        source = source.to_json()
    elif isinstance(source, os.PathLike) or (isinstance(source, str) and source.endswith(".json")):
        source = Path(source).read_text()
    try:
        stored = source if isinstance(source, dict) else json.loads(source)
        return _pair_from(stored) if "fam" in stored else _vine_from(stored)
    except (KeyError, IndexError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"This is not a pyvinecopulib model or its JSON ({error!r}).") from None


def to_pyvinecopulib(model: PairCopula | Vine, discrete: Sequence[int | str] = ()) -> str:
    """Return JSON for ``Bicop.from_json`` or ``Vinecop.from_json``. Each pair must be a family or a kernel pair.

    ``discrete`` gives the positions or the names of the discrete variables.
    """
    check_model(model)
    marked = [position(variable, model.names, model.dim) for variable in discrete]

    def types(variables: Iterable[int]) -> list[str]:
        return ["d" if j in marked else "c" for j in variables]

    if not isinstance(model, Vine):
        return json.dumps(_pair_to(model._compacted()) | {"vt": types(range(2))})
    dim = model.dim
    depth = int(model.truncation)
    order = np.asarray(model.structure.order).tolist()[::-1]
    partners = [[0] * (dim - 1 - t) for t in range(depth)]
    pairs: dict[str, dict] = {f"tree{t}": {} for t in range(depth)}
    for pair, given, copula in model.edges():
        column, other = sorted(map(order.index, pair))
        t = len(given)
        partners[t][column] = other + 1
        stored = _pair_to(copula if order[column] == pair[0] else copula.flip())
        pairs[f"tree{t}"][f"pc{column}"] = stored | {"vt": types((order[column], order[other]))}
    structure = {"array": {"d": dim, "t": depth, "data": partners}, "order": [j + 1 for j in order]}
    rest = {"loglik": None, "nobs_": 0, "threshold": 0.0, "var_types": types(range(dim))}
    return json.dumps({"pair copulas": pairs, "structure": structure, **rest})


def from_vinecopula(matrix: ArrayLike, family: ArrayLike, par: ArrayLike, par2: ArrayLike | None = None) -> Vine:
    """Build a vine from the lower-triangular ``Matrix``, ``family``, ``par`` and ``par2`` of an R ``RVineMatrix``."""
    tables = [np.asarray(table) for table in (matrix, family, par, np.zeros(np.shape(par)) if par2 is None else par2)]
    dim = len(np.atleast_1d(tables[0]))
    if any(table.shape != (dim, dim) for table in tables) or np.triu(tables[0], 1).any():
        raise ValueError(
            "Give square matrices of one size, with the structure in the lower triangle, as R prints them."
        )
    labels = tables[0].astype(int) - 1
    edges = []
    for row in range(dim - 1, 0, -1):
        for i in range(row):  # R's first argument is the variable off the diagonal
            pair = _pair_from_r(int(tables[1][row, i]), float(tables[2][row, i]), float(tables[3][row, i]))
            edges.append(Edge((labels[row, i], labels[i, i]), tuple(labels[row + 1 :, i]), pair))
    return Vine.from_edges(edges)


def _built(family: type[Family], values: list[float], rotation: int) -> Family:
    return family(*values, **({"rotation": rotation} if rotation and family._rotatable() else {}))  # type: ignore[arg-type]


def _pair_from(stored: dict) -> PairCopula:
    if stored["fam"] == "TLL":
        return KernelCopula(np.reshape(stored["par"]["data"], stored["par"]["shape"], order="F"), stored["npars"])
    return _built(FAMILIES[stored["fam"].lower()], stored["par"]["data"] or [], stored["rot"])


def _vine_from(stored: dict) -> Vine:
    order = [j - 1 for j in stored["structure"]["order"]]
    trees = stored.get("pair copulas") or {}
    partners = [
        [order[place - 1] for place in row] for row in (stored["structure"]["array"]["data"] or [])[: len(trees)]
    ]
    edges = [
        Edge((order[e], other), tuple(row[e] for row in partners[:t]), _pair_from(trees[f"tree{t}"][f"pc{e}"]))
        for t, tree in enumerate(partners)
        for e, other in enumerate(tree)
    ]
    return Vine.from_edges(
        edges or [(*label, Independence()) for label in Structure.dvine(order).edges()[: len(order) - 1]]
    )


def _pair_to(pair: PairCopula) -> dict:
    if isinstance(pair, KernelCopula):
        table = {"data": np.ravel(pair.densities, order="F").tolist(), "shape": list(pair.densities.shape)}
        return _stored_pair("TLL", table, 0, float(pair.freedom))
    if not isinstance(pair, Family) or type(pair) not in FAMILIES.values():
        raise ValueError(f"pyvinecopulib has no counterpart of {pair!r}. Use jc.save.")
    values = [float(value) for value in pair.values]
    for parameter, value in zip(pair.parameters, values, strict=True):
        low, high = _WIDER_THAN_BOX.get((pair.name, parameter.name), parameter.box)
        if not low <= value <= high:
            raise ValueError(f"pyvinecopulib takes {parameter.name} from {low:g} to {high:g} only, so not {pair!r}.")
    # At these limits pyvinecopulib refuses the parameter, or gives NaN.
    if pair.name in ("clayton", "frank") and abs(values[0]) < 1e-10:
        return _pair_to(Independence())
    if pair.name == "bb1" and values[0] == 0:
        return _pair_to(_built(FAMILIES["gumbel"], values[1:], pair.rotation))
    name = pair.name.upper() if pair.name.startswith("bb") else pair.name.capitalize()
    parameters = {"data": values or None, "shape": [len(values), min(len(values), 1)]}
    return _stored_pair(name, parameters, pair.rotation, float(len(values)))


def _stored_pair(name: str, parameters: dict, rotation: int, count: float) -> dict:
    return {"fam": name, "par": parameters, "rot": rotation, "vt": ["c", "c"], "ll": None, "nobs": 0, "npars": count}


def _pair_from_r(code: int, first: float, second: float) -> Family:
    kind, rest = divmod(code, 100)
    turn, base = divmod(rest - 1, 10) if code else (0, -1)
    family = Tawn if kind else list(FAMILIES.values())[base + 1]
    if not 0 <= kind <= 2 or not 0 <= turn <= 3 or (kind and base != 3) or (turn and not family._rotatable()):
        raise ValueError(f"VineCopula has no family {code}.")
    if kind:
        values = [*((second, 1.0) if kind == 1 else (1.0, second)), abs(first)]
    else:
        values = [abs(value) if turn >= 2 else value for value in (first, second)[: len(family.parameters)]]
    return _built(family, values, (0, 180, 90, 270)[turn])
