"""From `s3://` to `s3://`, against SeaweedFS on loopback."""

import json
import shutil
from contextlib import ExitStack

import pytest
from pyarrow import fs

from tests.cluster.harness import eventually, reserved_port, running
from tests.cluster.jobs import picks, sample

pytestmark = pytest.mark.skipif(not shutil.which("weed"), reason="needs SeaweedFS")


@pytest.fixture
def store(tmp_path, monkeypatch):
    names = [f"{server}.port{kind}" for server in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
    with ExitStack() as reserved:
        ports = {name: reserved.enter_context(reserved_port()) for name in names}
    endpoint = f"http://127.0.0.1:{ports['s3.port']}"
    settings = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "REGION": "us-east-1", "ENDPOINT_URL": endpoint}
    for name, value in {**settings, "DEFAULT_REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
    user = {"name": "test", "credentials": [{"accessKey": "test", "secretKey": "test"}], "actions": ["Admin"]}
    (tmp_path / "users.json").write_text(json.dumps({"identities": [user]}))
    command = ["weed", "server", "-s3", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-dir=."]
    command += ["-s3.config=users.json", "-s3.port.iceberg=0", "-master.volumeSizeLimitMB=64", "-volume.max=32"]
    command += ["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]
    with running([*command, *(f"-{name}={port}" for name, port in ports.items())], cwd=tmp_path):
        store = fs.S3FileSystem(
            access_key="test",
            secret_key="test",
            region="us-east-1",
            endpoint_override=endpoint,
            allow_bucket_creation=True,
        )

        def has_bucket():
            try:
                store.create_dir("bucket")
            except OSError:
                return False
            return True

        eventually(has_bucket)
        yield store


def test_workers_read_and_write_s3(store, graph, expected):
    fs.copy_files(str(graph), "bucket/roads", destination_filesystem=store)
    sample("s3://bucket/roads", "s3://bucket/run", "--workers", 2)
    assert picks("bucket/run", filesystem=store) == expected
    stored = [entry.path for entry in store.get_file_info(fs.FileSelector("bucket", recursive=True)) if entry.is_file]
    assert "bucket/run/basis/part-00011.parquet" in stored
    assert not [path for path in stored if "/." in path]

    sample("s3://bucket/run", "s3://bucket/again")
    assert picks("bucket/again", filesystem=store) == expected
    assert "--force" in sample("s3://bucket/roads", "s3://bucket/run", status=2)
