"""A private certificate authority that lasts as long as the test process."""

import atexit
import functools
import shutil
import ssl
import tempfile
from pathlib import Path

import trustme


class Authority:
    def __init__(self):
        self.dir = Path(tempfile.mkdtemp(prefix="anabranch-tls-"))
        atexit.register(shutil.rmtree, self.dir, ignore_errors=True)
        self.ca, self.certificate, self.key = (
            self.dir / f"{name}.pem" for name in ["ca", "certificate", "key"]
        )
        self._issuer = trustme.CA()
        self._issuer.cert_pem.write_to_path(self.ca)
        self.issue(self.certificate, self.key)

    def issue(self, certificate, key):
        """Writes a new certificate for loopback, and its key."""
        issued = self._issuer.issue_cert("127.0.0.1", "localhost", "s3.test", "*.s3.test")
        issued.private_key_pem.write_to_path(key)
        issued.cert_chain_pems[0].write_to_path(certificate)

    def context(self):
        return ssl.create_default_context(cafile=self.ca)

    def environment(self):
        """Variables by which clients come to trust it."""
        return dict.fromkeys(
            ["AWS_CA_BUNDLE", "CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS", "SSL_CERT_FILE"], self.ca
        )


@functools.cache
def authority():
    """The one that the harness uses."""
    return Authority()
