"""What starting any server for a test needs: a port, a thread, and patience."""

import http.server
import random
import socket
import sys
import threading
import time

# Below the ephemeral range, so that no outgoing connection takes a port during a restart.
PORTS = range(10000, 32000)
PORTS_IN_A_CLAIM = 200


def _bound(port):
    """A socket that holds the port, or None if something else does."""
    holder = socket.socket()
    try:
        holder.bind(("127.0.0.1", port))
    except OSError:
        holder.close()
        return None
    return holder


def _own_ports():
    """A process claims a run of ports by holding its first, so that parallel tests never share one."""
    firsts, claims = list(PORTS[::PORTS_IN_A_CLAIM]), []
    random.SystemRandom().shuffle(firsts)
    for first in firsts:
        if claim := _bound(first):
            claims.append(claim)
            yield from range(first + 1, first + PORTS_IN_A_CLAIM)


_ports, _alone = _own_ports(), threading.Lock()


def free_port():
    """A port that no other test is given, even while its server is stopped."""
    with _alone:
        for port in _ports:
            if probe := _bound(port):
                probe.close()
                return port
    raise RuntimeError("no free port")


class StandIn(http.server.ThreadingHTTPServer):
    """An HTTP server on loopback, which serves from its making until `stop()` or the end of a `with`."""

    request_queue_size = 128

    def __init__(self, handler, port=None):
        super().__init__(("127.0.0.1", port or free_port()), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        self.shutdown()
        self.server_close()

    def handle_error(self, *request):
        """A client that hangs up, or is killed, is nothing to report."""
        if not isinstance(sys.exc_info()[1], OSError):
            super().handle_error(*request)


def wait_until(condition, what, timeout=60):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value
