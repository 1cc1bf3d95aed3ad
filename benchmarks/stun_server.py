"""Binding Requests answered per CPU second: `overlay-agent stun-server` against coturn, on loopback.

Both listen on two addresses, so both give RFC 5780 replies. Our rate limiter runs, with its limits raised.
"""

import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from peers import stun

TARGET = 0.7
ROUNDS = 7
PORT = 23478
CLIENTS = 16
# Requests in flight, and requests a round. With one in flight, each request wakes the server anew.
LOADS = {"128 in flight": (128, 60_000), "16 in flight": (16, 30_000), "one at a time": (1, 8_000)}
OURS, COTURN = ("127.0.71.1", "127.0.71.2"), ("127.0.72.1", "127.0.72.2")


def cpu_seconds(pid: int) -> float:
    """User and system time of all threads, in the scheduler's nanoseconds."""
    return (
        sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )


def request(number: int) -> bytes:
    return b"\x00\x01\x00\x00" + stun.MAGIC_COOKIE + number.to_bytes(12)


def client(server_ip: str, number: int) -> socket.socket:
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind((f"127.0.73.{number + 1}", 0))
    sock.connect((server_ip, PORT))
    sock.settimeout(2)
    return sock


def wait_until_right(server_ip: str) -> None:
    with client(server_ip, 0) as sock:
        for _ in range(200):
            try:
                sock.send(request(0))
                reply = stun.decode(sock.recv(2048))
            except OSError:
                time.sleep(0.1)
                continue
            assert reply.mapped == sock.getsockname() and reply.other, reply
            return
    sys.exit(f"The server on {server_ip} did not start.")


def answers_per_cpu_second(pid: int, server_ip: str, in_flight: int, count: int) -> float:
    with ExitStack() as stack:
        sockets = [stack.enter_context(client(server_ip, number)) for number in range(CLIENTS)]
        requests = [(sockets[number % CLIENTS], request(number)) for number in range(count)]
        answered, before = 0, cpu_seconds(pid)
        for start in range(0, count, in_flight):
            batch = requests[start : start + in_flight]
            for sock, data in batch:
                sock.send(data)
            try:
                for sock, _ in batch:
                    answered += sock.recv(2048)[:2] == b"\x01\x01"
            except TimeoutError:
                sys.exit(f"The server on {server_ip} lost a request.")
        return answered / (cpu_seconds(pid) - before)


def main() -> int:
    if not shutil.which("turnserver"):
        sys.exit("This benchmark needs coturn (on Debian: apt install coturn).")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        ours = [sys.executable, "-m", "overlay_agent", "stun-server"]
        ours += [f"--listen={ip}:{PORT}" for ip in OURS]
        ours += ["--rate-per-source=10000000", "--rate-total=10000000"]
        coturn = ["turnserver", "-n", "--stun-only", "--no-cli", "--no-tls", "--no-dtls", "--no-tcp"]
        coturn += [f"--listening-ip={ip}" for ip in COTURN]
        coturn += [f"--listening-port={PORT}", f"--pidfile={folder}/pid", f"--log-file={folder}/log"]
        coturn += [f"--db={folder}/db"]
        servers = []
        for command, ip in ((ours, OURS[0]), (coturn, COTURN[0])):
            process = stack.enter_context(
                subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.terminate)
            wait_until_right(ip)
            servers.append((process.pid, ip))
        print(f"{'load':<15}{'ours':>10}{'coturn':>10}{'ratio':>7}  (medians of {ROUNDS} alternating rounds)")
        ratios = []
        for name, load in LOADS.items():
            rounds = [[answers_per_cpu_second(*server, *load) for server in servers] for _ in range(ROUNDS)]
            medians = [statistics.median(rates) for rates in zip(*rounds, strict=True)]
            ratios.append(statistics.median(mine / theirs for mine, theirs in rounds))
            print(f"{name:<15}{medians[0]:>10,.0f}{medians[1]:>10,.0f}{ratios[-1]:>7.2f}")
    print(f"Target {TARGET}; load average {os.getloadavg()[0]:.1f}")
    return int(min(ratios) < TARGET)


if __name__ == "__main__":
    sys.exit(main())
