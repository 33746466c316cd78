"""Certificates from a private authority."""

import trustme
from cryptography.hazmat.primitives import serialization as form


def certificate(folder, host="127.0.0.1"):
    """Returns two files: the key with its certificate, and the authority's certificate."""
    authority = trustme.CA()
    issued = authority.issue_cert(host)
    key = form.load_pem_private_key(issued.private_key_pem.bytes(), None)
    as_java_reads_it = key.private_bytes(form.Encoding.PEM, form.PrivateFormat.PKCS8, form.NoEncryption())
    (folder / "server.pem").write_bytes(as_java_reads_it + issued.cert_chain_pems[0].bytes())
    (folder / "server.pem").chmod(0o600)
    authority.cert_pem.write_to_path(folder / "authority.pem")
    return folder / "server.pem", folder / "authority.pem"
