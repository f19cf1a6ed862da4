"""A network's training, remembered by all that goes into it."""

import hashlib
import pickle
import uuid

import numpy as np

from tsar_dask.core.combination.network import Network


def remembered(descend, folder):
    def descended(*arguments):
        file = folder / f"network-{hashlib.sha256(pickle.dumps(arguments)).hexdigest()}.npz"
        if not file.exists():
            np.savez(draft := folder / f"{uuid.uuid4().hex}.npz", **vars(descend(*arguments)))
            draft.replace(file)
        with np.load(file) as arrays:
            return Network(**arrays)

    return descended
