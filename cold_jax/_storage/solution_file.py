"""The file of a solution is a NumPy .npz archive with a JSON manifest."""

import collections
import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cold_jax._problem.pytrees import is_array, is_key, replace_leaves
from cold_jax._storage import method_json
from cold_jax._utils.module import PyTree
from cold_jax._utils.output_file import open_output

FORMAT_VERSION = 3
_FORMAT = "cold-jax solution"
_SCALARS = ("status", "message", "steps", "gradient_evaluations", "bits")
_SINCE_VERSION_3 = ("max_bits", "rounds")


def _is_stored(leaf: Any) -> bool:
    """Tell whether a leaf is stored. A model's functions, strings and keys are not, and `like` brings them back."""
    return isinstance(leaf, int) or (is_array(leaf) and not is_key(leaf))


def _stored(tree: PyTree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if _is_stored(leaf)]


def _outline(tree: PyTree, leaves: list[Any]) -> Any:
    """Return the tree's containers as JSON, with the index at which each leaf is appended to `leaves`."""
    if jax.tree_util.all_leaves([tree]):
        if not _is_stored(tree):
            return None
        leaves.append(tree)
        return len(leaves) - 1
    if tree is None:
        return None
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    keys = [getattr(path[0], "key", None) for path, _ in children]
    names = [
        key if isinstance(key, int | float | str) else jax.tree_util.keystr(path, simple=True)
        for key, (path, _) in zip(keys, children, strict=True)
    ]
    kind = "namedtuple" if hasattr(tree, "_fields") else type(tree).__name__ if type(tree) in (list, tuple) else "dict"
    items = [_outline(child, leaves) for _, child in children]
    return {"kind": kind, "name": type(tree).__name__, "keys": names, "items": items}


def _fill(outline: Any, leaves: list[Any]) -> PyTree:
    if not isinstance(outline, dict):
        return None if outline is None else leaves[outline]
    items = [_fill(item, leaves) for item in outline["items"]]
    if outline["kind"] == "namedtuple":
        return collections.namedtuple(outline["name"], outline["keys"])(*items)  # type: ignore[misc]
    if outline["kind"] == "dict":
        return dict(zip(outline["keys"], items, strict=True))
    return items if outline["kind"] == "list" else tuple(items)


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    path, method = Path(path), fields["method"]
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder; give a file name.")
    leaves: list[Any] = []
    manifest = {
        "format": _FORMAT,
        "version": FORMAT_VERSION,
        **{name: fields[name] for name in (*_SCALARS, *_SINCE_VERSION_3)},
        "method": {"text": method} if isinstance(method, str) else method_json.describe(method),
        "outline": _outline(fields["params"], leaves),
        "leaves": len(leaves),
    }
    arrays = {f"history/{name}": column for name, column in fields["history"].items()}
    arrays["estimated_error"] = np.float64(fields["estimated_error"])  # JSON has no infinity.
    arrays["critical_path_bits"] = fields["_critical_path_bits"]
    for name in ("params", "node_params"):
        arrays |= {f"{name}/{index}": np.asarray(leaf) for index, leaf in enumerate(_stored(fields[name]))}
    archive = io.BytesIO()  # A zip file is written with jumps, which a pipe does not allow.
    np.savez(archive, manifest=np.array(json.dumps(manifest)), **arrays)
    with open_output(path) as file:
        file.write(archive.getbuffer())


def read(path: str | os.PathLike[str], like: PyTree) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            manifest = json.loads(str(arrays["manifest"]))
            if manifest["format"] != _FORMAT:
                raise KeyError("format")
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, OSError, NotImplementedError) as error:
            raise ValueError(f"{path} is not a saved cold-jax solution, or it is damaged ({error}).") from error
    if manifest["version"] > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {manifest['version']}, newer than this release; upgrade cold-jax.")

    def tree(name: str) -> PyTree:
        stored = [arrays[f"{name}/{index}"] for index in range(manifest["leaves"])]
        # Without x64, JAX would round float64 in silence, so those stay NumPy arrays.
        leaves = [jax.device_put(a) if jax.dtypes.canonicalize_dtype(a.dtype) == a.dtype else a for a in stored]
        if like is None:
            return _fill(manifest["outline"], leaves)
        whole = [isinstance(old, int) and a.dtype.kind in "iub" for old, a in zip(_stored(like), stored, strict=True)]
        restored = (leaf.item() if plain else leaf for leaf, plain in zip(leaves, whole, strict=True))
        return replace_leaves(like, restored, _is_stored)

    shapes = [arrays[f"params/{index}"].shape for index in range(manifest["leaves"])]
    if like is not None and (wanted := [np.shape(leaf) for leaf in _stored(like)]) != shapes:
        raise ValueError(f"like has leaves of shapes {wanted}, but {path} holds {shapes}.")
    return {
        **{name: manifest[name] for name in _SCALARS + _SINCE_VERSION_3 * (manifest["version"] > 2)},
        "params": tree("params"),
        "node_params": tree("node_params"),
        "method": method_json.rebuild(manifest["method"]),
        "history": {name.removeprefix("history/"): a for name, a in arrays.items() if name.startswith("history/")},
        "estimated_error": float(arrays["estimated_error"] if manifest["version"] > 1 else np.nan),
        "_critical_path_bits": arrays.get("critical_path_bits"),
    }
