import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import tsar_dask

PACKAGE = Path(tsar_dask.__file__).parent
LAYERS = [
    "core",
    "data",
    "methods",
    "model",
    "pipeline",
    "operations",
    "evaluation",
    "monitoring",
    "visuals",
    "retraining",
    "cli",
]
FORBIDDEN = {"core": {"dask", "pandas", "zarr", "fsspec"}} | {layer: {"dask", "numba"} for layer in LAYERS[1:4]}
SOURCES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file.read_text(encoding="utf-8")
    for file in PACKAGE.glob("*/**/*.py")
}


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way():
    assert {module.split(".")[1] for module in SOURCES} == set(LAYERS)
    for module, source in SOURCES.items():
        layer = module.split(".")[1]
        forbidden = {f"tsar_dask.{above}" for above in LAYERS[LAYERS.index(layer) + 1 :]}
        forbidden |= FORBIDDEN.get(layer, set()) | {"pickle"}
        names = set(imports(source))
        if module == "tsar_dask.model.model":  # `refit` and `forecast(client=...)` hand their work over
            names = {name for name in names if not name.startswith("tsar_dask.pipeline")}
        assert not [name for name in names for start in forbidden if f"{name}.".startswith(f"{start}.")], module


def test_no_modules_import_each_other_even_inside_functions():
    graph = {module: set(imports(source)) & set(SOURCES) for module, source in SOURCES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_nothing_asks_which_method_it_has_or_reaches_into_a_model():
    for module, source in SOURCES.items():
        assert not re.search(r"""[=!]= ["'](auto|paper)["']|methods\.(auto|paper)""", source) or "methods.__" in module
        assert not re.search(r"\._(parameters|predictor)\b", source) or module.startswith("tsar_dask.model."), module


def test_every_public_name_resolves_and_is_typed():
    assert all(getattr(tsar_dask, name) for name in tsar_dask.__all__)
    assert (PACKAGE / "py.typed").exists()
