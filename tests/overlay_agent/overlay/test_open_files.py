"""Real nodes under a hard limit on open files."""

import resource
import socket
from contextlib import ExitStack, suppress

from tests.loopback import TIMEOUT_S, loopback_overlay

LIMIT, CONNECTIONS = 256, 400


def test_400_forwarded_connections_leave_a_node_with_256_files_its_own(tmp_path):
    with loopback_overlay(tmp_path) as overlay, ExitStack() as stack:
        service = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=2 * CONNECTIONS))
        with socket.create_server(("127.0.0.9", 0)) as spare:
            entrance = spare.getsockname()
        server = overlay.add("server", "--expose", f"web=127.0.0.1:{service.getsockname()[1]}")
        resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (LIMIT, LIMIT))
        forward = "{}:{}=server:web".format(*entrance)
        client = overlay.add("client", "--join", server.ask("ticket"), "--forward", forward)
        resource.prlimit(client.process.pid, resource.RLIMIT_NOFILE, (LIMIT, LIMIT))
        client.wait_joined()

        first = stack.enter_context(socket.create_connection(entrance, TIMEOUT_S))
        service.settimeout(TIMEOUT_S)
        far = stack.enter_context(service.accept()[0])
        for _ in range(CONNECTIONS - 1):
            with suppress(ConnectionError):
                stack.enter_context(socket.create_connection(entrance, TIMEOUT_S))
        for _ in range(LIMIT // 4):
            stack.enter_context(service.accept()[0])

        far.sendall(b"still there")
        assert first.recv(100) == b"still there"
        client.ask("send", peer="server", base64="aGk=", timeout=TIMEOUT_S)
        for node in (server, client):
            assert node.ask("status")["joined"] and "Traceback" not in node.output()
