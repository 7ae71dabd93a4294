import ipaddress

import pytest
from cryptography import x509

from tests.support.lab import opencache


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_covers_the_hosts_is_no_authority_and_keeps_the_key_private(tmp_path):
    assert opencache("certificate", "*.Films.example", "::1").exit_code == 0
    pem = (tmp_path / "films.example.pem").read_bytes()
    extension = x509.load_pem_x509_certificate(pem).extensions.get_extension_for_class

    names = [name.value for name in extension(x509.SubjectAlternativeName).value]
    assert names == ["*.films.example", ipaddress.ip_address("::1")]
    assert not extension(x509.BasicConstraints).value.ca
    assert (tmp_path / "films.example.key").stat().st_mode & 0o077 == 0


def test_an_existing_key_is_kept_and_nothing_is_left_beside_it(tmp_path):
    (tmp_path / "films.example.key").write_text("precious")
    result = opencache("certificate", "films.example")
    assert result.exit_code == 2 and "already exists" in result.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_a_url_is_no_host():
    result = opencache("certificate", "https://films.example/")
    assert result.exit_code == 2 and "is not a host name" in result.stderr
