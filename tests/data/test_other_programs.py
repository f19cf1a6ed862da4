"""Our stores, as other programs read them and add to them."""

import numpy as np
import pytest
import tensorstore
import zarr
from panels import planted

from tsar_dask import ingest


def by_tensorstore(path):
    return tensorstore.open({"driver": "zarr3", "kvstore": f"file://{path}"}).result().read().result()


def by_zarrs(path):
    with zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}):
        return zarr.open_array(path, mode="r")[:]


@pytest.mark.parametrize("reader", [by_tensorstore, by_zarrs, lambda path: zarr.open_array(path, mode="r")[:]])
@pytest.mark.parametrize("compresses", [True, False])
def test_other_readers_get_the_values_and_the_times(reader, compresses, tmp_path):
    data = planted(2048, 64, gaps=0)
    if not compresses:
        data[:] = 10.0 ** np.random.default_rng(0).uniform(-300, 0, data.shape)
    ingest(data, store := tmp_path / "store")
    assert ((store / "value/c/0/0").stat().st_size < data.to_numpy().nbytes) == compresses
    np.testing.assert_array_equal(reader(store / "value"), data)
    np.testing.assert_array_equal(reader(store / "time"), data.index.as_unit("us").asi8)
