import ast
from pathlib import Path

import tsar_dask

LAYERS = ["core", "data", "model", "pipeline", "operations", "cli"]
FORBIDDEN = {"core": {"dask", "pandas", "zarr", "fsspec"}, "data": {"dask", "numba"}, "model": {"dask", "numba"}}


def test_imports_run_one_way():
    for height, layer in enumerate(LAYERS):
        forbidden = {f"tsar_dask.{above}" for above in LAYERS[height + 1 :]} | FORBIDDEN.get(layer, set()) | {"pickle"}
        for file in (Path(tsar_dask.__file__).parent / layer).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
            modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            modules += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
            assert not [name for name in modules for start in forbidden if f"{name}.".startswith(f"{start}.")], file


def test_every_public_name_resolves():
    assert all(getattr(tsar_dask, name) for name in tsar_dask.__all__)
