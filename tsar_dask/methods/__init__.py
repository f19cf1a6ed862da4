"""The methods of fitting. Each file holds every choice and constant of one, and nothing of the other."""

from tsar_dask.methods.auto import Auto
from tsar_dask.methods.method import Method
from tsar_dask.methods.paper import Paper

METHODS: dict[str, Method] = {"auto": Auto(), "paper": Paper()}
