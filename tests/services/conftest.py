"""Fixtures for the tests that need other programs. `make test-services` runs them."""

import json
import logging
import os
import subprocess
import threading
import uuid
from pathlib import Path

import boto3
import numpy as np
import pytest
from moto.moto_server.werkzeug_app import create_backend_app
from safetensors.numpy import load_file
from werkzeug.serving import make_server

ROOT = Path(__file__).parents[2]
KEYS = {"AWS_ACCESS_KEY_ID": "test-key-id", "AWS_SECRET_ACCESS_KEY": "test-secret-4f9c"}
TABLES = [
    "recordings",
    "subjects",
    "events",
    "problems",
    "splits",
    "alignments",
    "features",
    "subject_predictions",
    "metrics",
]
QUERIES = [f"SELECT * FROM {table}" for table in TABLES] + [
    # Eye data alone may have NaN, which marks a lost sample.
    "SELECT * EXCLUDE (eye), replace(CAST(eye AS VARCHAR), 'NaN', 'lost') AS eye FROM windows",
    "SELECT * EXCLUDE (scored_at) FROM predictions",
    "SELECT * EXCLUDE (fitted_at, table_versions) FROM models",
    "SELECT * FROM training_log WHERE measure <> 'windows_per_second'",
]


def largest_difference(found, expected, scale=1):
    """The tests' one comparison: the largest |found - expected| / scale. NaN, infinity, None and no values at all fail.

    Python's `max` drops a NaN, and JSON turns one into None, which equals None.
    """
    found = np.asarray(found, float)
    expected = np.asarray(expected, float)
    assert found.shape == expected.shape and found.size > 0

    errors = np.abs(found - expected) / scale
    assert np.isfinite(errors).all(), "a value is not a finite number"
    return errors.max()


class Neurolake:
    def __init__(self, folder):
        self.folder = folder
        # No setting of the caller's may point a test at a real account.
        self.env = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}

    def start(self, *arguments, launcher=(), **env):
        command = [*launcher, os.environ["NEUROLAKE"], *map(str, arguments)]
        return subprocess.Popen(
            command, cwd=self.folder, env=self.env | env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )

    def attempt(self, *arguments, **env):
        process = self.start(*arguments, **env)
        out, err = process.communicate(timeout=600)
        assert "panicked" not in err
        return process.returncode, out, err

    def __call__(self, *arguments, **options):
        status, out, err = self.attempt(*arguments, **options)
        assert status == 0, err
        return out

    def sql(self, lake, query):
        return json.loads(self("sql", lake, query, "--format", "json"))

    def numbers(self, lake, query):
        """The values of a query, row after row. There must be some, and all must be finite numbers."""
        values = np.array([value for row in self.sql(lake, query) for value in row.values()], float)
        assert values.size > 0 and np.isfinite(values).all(), query
        return values

    def csv(self, lake, query, *options):
        """An answer to compare as text, in which NaN would equal NaN."""
        text = self("sql", lake, query, "--format", "csv", *options)
        assert "NaN" not in text, query
        return text


@pytest.fixture
def neurolake(tmp_path):
    return Neurolake(tmp_path)


@pytest.fixture
def demo(neurolake):
    """The demo's pipeline on a small cohort, with two batches of training per stage."""
    neurolake("simulate", ".", "--subjects", 8, "--minutes", 0.2)
    lines = [line for line in (neurolake.folder / "pipeline.yaml").read_text().splitlines() if "training:" not in line]
    text = "\n".join(lines).replace("folds: 3", "folds: 2") + "\narrivals: {settle: 0s}\n"
    for marker in ["kind: tokenizer", "kind: pretrain", "model: e2mo"]:
        text = text.replace(marker, marker + "\n    training: {epochs: 1, max_batches: 2}")
    (neurolake.folder / "demo.yaml").write_text(text)
    return neurolake.folder / "demo.yaml"


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("NEUROLAKE_TEST_DATA", ROOT.parent / "shared/data")).resolve()
    if not folder.exists():
        assert os.environ.get("CI") != "true", "CI needs the real recordings; set NEUROLAKE_TEST_DATA"
        pytest.skip("NEUROLAKE_TEST_DATA names no folder of real recordings")
    return folder


class Server:
    """`fault(method, path)` may answer a status, and whether the request takes effect all the same."""

    def __init__(self):
        self.app, self.lock, self.fault = create_backend_app("s3"), threading.Lock(), lambda *_: None

    def __call__(self, request, start_response):
        # S3's conditional writes are atomic; moto's are only while it takes one request at a time.
        with self.lock:
            fault = self.fault(request["REQUEST_METHOD"], request["PATH_INFO"])
            if fault is None:
                return self.app(request, start_response)
            status, takes_effect = fault
            if takes_effect:
                list(self.app(request, lambda *_: None))
            else:
                request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            start_response(f"{status} Injected", [("Content-Length", "0")])
            return []


@pytest.fixture
def s3(neurolake):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    http = make_server("127.0.0.1", 0, server, threaded=True)
    threading.Thread(target=http.serve_forever, daemon=True).start()
    endpoint, server.bucket = f"http://127.0.0.1:{http.server_port}", f"b-{uuid.uuid4()}"
    neurolake.env |= KEYS | {"AWS_ENDPOINT_URL": endpoint, "AWS_REGION": "us-east-1"}
    server.client = boto3.client(
        "s3",
        "us-east-1",
        endpoint_url=endpoint,
        aws_access_key_id=KEYS["AWS_ACCESS_KEY_ID"],
        aws_secret_access_key=KEYS["AWS_SECRET_ACCESS_KEY"],
    )
    server.client.create_bucket(Bucket=server.bucket)
    server.url = f"s3://{server.bucket}/a study"
    yield server
    http.shutdown()


def upload(s3, neurolake, *patterns):
    for path in (path for pattern in patterns for path in neurolake.folder.glob(pattern)):
        s3.client.put_object(Bucket=s3.bucket, Key=f"a study/{path.relative_to(neurolake.folder)}", Body=path.read_bytes())


def contents(neurolake, lake, without=()):
    queries = [query for query in QUERIES if query.split()[-1] not in without]
    return [sorted(neurolake.csv(lake, query).splitlines()) for query in queries]


def differences(neurolake, first, second, model):
    """Between two lakes' first fold of a model: the largest difference of a logged loss, and of a weight."""
    of_model = f"WHERE model = '{model}' AND fold = 0"
    log = f"SELECT value FROM training_log {of_model} AND measure LIKE '%loss' ORDER BY epoch, measure"
    logs = [neurolake.numbers(lake, log) for lake in (first, second)]
    paths = [
        neurolake.folder / lake / neurolake.sql(lake, f"SELECT * FROM models {of_model}")[0]["weights"]
        for lake in (first, second)
    ]
    one, other = map(load_file, paths)
    assert one.keys() == other.keys()
    weights = [np.concatenate([tensors[name].ravel() for name in one]) for tensors in (one, other)]
    return largest_difference(*logs), largest_difference(*weights)
