"""Build the API reference from the docstrings, into the folder given."""

import sys
import warnings
from pathlib import Path

import pdoc

import tsar_dask

# pdoc reads a module's namespace, where the names that are imported on first use do not stand.
vars(tsar_dask).update({name: getattr(tsar_dask, name) for name in tsar_dask.__all__})

warnings.filterwarnings("error", module="pdoc")
warnings.filterwarnings("ignore", "Error parsing type annotation")  # aliases such as Source then keep their names
pdoc.render.configure(docformat="google", show_source=False)
pdoc.pdoc("tsar_dask", "tsar_dask.visuals.plot", output_directory=Path(sys.argv[1]))
