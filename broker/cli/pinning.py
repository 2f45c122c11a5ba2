"""HTTPS to a node whose certificate is known from its data folder."""

import hashlib
import http.client
import ssl


class PinnedConnection(http.client.HTTPSConnection):
    """It needs no authority and no name: a node is reached at 127.0.0.1, whatever its certificate says."""

    def __init__(self, host: str, port: int, fingerprint: str) -> None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        super().__init__(host, port, context=context)
        self._fingerprint = fingerprint

    def connect(self) -> None:
        super().connect()
        if hashlib.sha256(self.sock.getpeercert(binary_form=True) or b"").hexdigest() != self._fingerprint:
            self.close()
            raise OSError("its certificate is not the one that the node in the data folder has")
