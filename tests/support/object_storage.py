"""moto's S3 server on loopback, behind a layer that counts requests and can make them fail."""

import logging
import os
import socket
import threading
import uuid

import pytest


class Traffic:
    def __init__(self, application):
        self.application, self.requests, self.fault = application, [], None
        # moto checks a condition and then writes, where S3 does both at once.
        self.one_write = threading.Lock()

    def __call__(self, environ, start_response):
        method, path = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        self.requests.append((method, path))
        fault = self.fault and self.fault(method, path)
        if not fault:
            with self.one_write:
                return list(self.application(environ, start_response))
        if fault == "drop":
            environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            fault = (500, "Dropped")
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        start_response(f"{fault[0]} Fault", [("Content-Type", "application/xml")])
        return [f"<Error><Code>{fault[1]}</Code><Message>{fault[1]}</Message></Error>".encode()]


@pytest.fixture(scope="session")
def s3_server():
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    traffic = Traffic(DomainDispatcherApplication(create_backend_app))
    server = make_server("127.0.0.1", 0, traffic, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    traffic.endpoint = os.environ["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{server.port}"
    yield traffic
    server.shutdown()


@pytest.fixture
def bucket(s3_server):
    import boto3

    name = f"bucket-{uuid.uuid4().hex[:8]}"
    boto3.client("s3", endpoint_url=s3_server.endpoint).create_bucket(Bucket=name)
    yield f"s3://{name}"
    s3_server.fault = None
