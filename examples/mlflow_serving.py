"""Log a model to MLflow, serve it from there on loopback, and ask it for a forecast. It needs the package mlflow."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, Request, build_opener

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # which MLflow reads on import

import mlflow
import pandas as pd
import psutil
from meters import meters

from tsar_dask import tsar

fetch = build_opener(ProxyHandler({})).open


@contextmanager
def served(model_uri):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    place = ["--host=127.0.0.1", f"--port={port}"]
    command = ["mlflow", "models", "serve", "--model-uri", model_uri, "--env-manager=local", *place]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with subprocess.Popen(command, env=os.environ | {"PATH": path}, stdout=sys.stderr) as server:
        try:
            while server.poll() is None:
                with suppress(OSError), fetch(f"http://127.0.0.1:{port}/ping", timeout=5):
                    break
                time.sleep(0.5)
            yield f"http://127.0.0.1:{port}/invocations"
        finally:
            with suppress(psutil.NoSuchProcess):
                for child in psutil.Process(server.pid).children(recursive=True):
                    child.terminate()
            server.terminate()


data = meters()
model = tsar(data, past=24, future=24)
recent = data.iloc[-model.history :].rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")

with TemporaryDirectory() as folder:
    model.save(f"{folder}/model")
    mlflow.set_tracking_uri(f"sqlite:///{folder}/mlflow.db")
    with mlflow.start_run(experiment_id=mlflow.create_experiment("meters", f"{folder}/artifacts")):
        mlflow.log_params(model.hyperparameters)
        logged = mlflow.pyfunc.log_model(
            name="meters",
            python_model=str(Path(__file__).with_name("mlflow_model.py")),
            artifacts={"model": f"{folder}/model"},
            pip_requirements=["tsar-dask"],
        )
    with served(logged.model_uri) as url:
        body = f'{{"dataframe_split": {recent.astype({"ds": str}).to_json(orient="split", index=False)}}}'
        with fetch(Request(url, body.encode(), {"Content-Type": "application/json"}), timeout=100) as answer:
            forecast = pd.DataFrame(json.load(answer)["predictions"])

print(forecast.head(3))
difference = (forecast["tsar"] - model.forecast(data)["tsar"]).abs().max(skipna=False)
print(f"Largest difference from the model's own forecast: {difference:.6f}")
