import os
import shutil
import subprocess

import pytest

from tests.cluster.harness import ROOT

OPENSSL = shutil.which("openssl")
pytestmark = pytest.mark.skipif(not OPENSSL, reason="needs openssl")


def certify(folder, refused):
    """Run the script with an `openssl` that fails on arguments that match the shell pattern `refused`."""
    wrapper = folder.with_name("openssl")
    wrapper.write_text(f'#!/bin/sh\ncase "$* " in {refused}) exit 1;; esac\nexec "{OPENSSL}" "$@"\n')
    wrapper.chmod(0o755)
    environment = {**os.environ, "PATH": f"{wrapper.parent}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.run([ROOT / "cluster/certificates.sh", folder], env=environment, capture_output=True).returncode


def test_certificates_need_no_signing_by_req_which_openssl_1_1_lacks(tmp_path):
    folder = tmp_path / "tls"
    assert certify(folder, refused='req*" -CA "*') == 0
    assert sorted(os.listdir(folder)) == ["ca.pem", "dask.yaml", "member.key", "member.pem"]
    subprocess.run([OPENSSL, "verify", "-x509_strict", "-CAfile", "ca.pem", "member.pem"], cwd=folder, check=True)


def test_a_failure_leaves_no_key(tmp_path):
    assert certify(tmp_path / "tls", refused="x509*") != 0
    assert not (tmp_path / "tls").exists()


def test_an_existing_folder_is_left_alone(tmp_path):
    (tmp_path / "tls").mkdir()
    (tmp_path / "tls/mine").touch()
    assert certify(tmp_path / "tls", refused="nothing") != 0
    assert os.listdir(tmp_path / "tls") == ["mine"]
