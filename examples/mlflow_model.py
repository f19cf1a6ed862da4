"""A saved model as MLflow loads it, from code and without a pickle. mlflow_serving.py logs this file."""

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

from tsar_dask import load_model


class Forecaster(PythonModel):
    def load_context(self, context):
        self.model = load_model(context.artifacts["model"])

    def predict(self, context, model_input: pd.DataFrame, params=None) -> pd.DataFrame:
        """Take recent readings as unique_id, ds and y."""
        return self.model.forecast(model_input, level=[80])


set_model(Forecaster())
