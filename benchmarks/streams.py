"""One stream between two processes on loopback: ours, relayed, bare qh3 and aioquic; and round trips.

`relayed` goes through a third process with its cap lifted, and `capped` through one at the default cap.
Each contender runs as its makers ship it, with its own packet size and event loop. The rounds are
interleaved and the medians compared. Run as `python benchmarks/streams.py`; needs the `bench` extra.
"""

import asyncio
import datetime
import importlib
import json
import os
import socket
import ssl
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

TARGET = 2.0  # times aioquic
ROUNDS = 5
SECONDS = 2.0
ROUND_TRIPS = 2000
CHUNK = os.urandom(256 * 1024)
SMALL = bytes(32)
LOOPBACK = "127.0.0.1"
# Bytes that the other libraries' senders may run ahead. They have no back-pressure of their own.
AHEAD = 4 * 1024 * 1024
# Long enough for the path MTU to be found, and for the role of each node to settle.
WARM_UP_S = 1.0
NO_PUNCHING = 'role = "client"\n[traversal]\nmax_method = "relay"\n'
CONFIGS = {
    "server": 'name = "server"\n',
    "hidden": 'name = "server"\n' + NO_PUNCHING,
    "client": NO_PUNCHING,
    "capped": "",
    "uncapped": "[overlay]\nrelay_bytes_per_second = 10_000_000_000\n",
}


def say(value):
    print(json.dumps(value), flush=True)


async def our_server(config, ticket=None):
    import trio

    from overlay_agent import open_node

    async def sink(stream):
        async with stream:
            async for _ in stream:
                pass

    async def echo(stream):
        async with stream:
            async for data in stream:
                await stream.send_all(data)

    async def echo_datagrams():
        while True:
            datagram = await node.receive_datagram()
            await node.send_datagram(datagram.sender.id, datagram.data)

    async with (
        open_node(listen=f"{LOOPBACK}:0", join=ticket, config=config) as node,
        trio.open_nursery() as nursery,
    ):
        await nursery.start(trio.serve_listeners, sink, [node.listen("sink")])
        await nursery.start(trio.serve_listeners, echo, [node.listen("echo")])
        say(node.ticket())
        await echo_datagrams()


async def our_client(config, ticket, path):

    from overlay_agent import open_node

    async def push(seconds):
        sent = 0
        async with await node.open_stream("server", "sink") as stream:
            began = time.perf_counter()
            while time.perf_counter() - began < seconds:
                await stream.send_all(CHUNK)
                sent += len(CHUNK)
            await stream.send_eof()
            await stream.receive_some()
            return sent / (time.perf_counter() - began)

    async def round_trip(send, receive):
        times = []
        for _ in range(ROUND_TRIPS):
            began = time.perf_counter()
            await send(SMALL)
            await receive()
            times.append(time.perf_counter() - began)
        return statistics.median(times)

    async with open_node(listen=f"{LOOPBACK}:0", join=ticket, config=config) as node:
        await push(WARM_UP_S)
        result = {"rate": await push(SECONDS)}
        async with await node.open_stream("server", "echo") as stream:
            result["stream"] = await round_trip(stream.send_all, stream.receive_some)
        result["datagram"] = await round_trip(
            lambda data: node.send_datagram("server", data), node.receive_datagram
        )
        assert (await node.ping("server")).direct == (path == "direct"), f"the path was not {path}"
        say(result)


def quic_library(name, **options):
    configuration = importlib.import_module(f"{name}.quic.configuration").QuicConfiguration
    return importlib.import_module(f"{name}.asyncio"), configuration(alpn_protocols=["bench"], **options)


async def quic_server(name, certificate):
    library, configuration = quic_library(name, is_client=False)
    configuration.load_cert_chain(certificate, certificate + ".key")
    tasks = []

    async def sink(reader, writer):
        owed = 0
        while data := await reader.read(len(CHUNK)):
            chunks, owed = divmod(owed + len(data), len(CHUNK))
            if chunks:
                writer.write(bytes(chunks))

    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    await library.serve(
        LOOPBACK,
        port,
        configuration=configuration,
        stream_handler=lambda *ends: tasks.append(asyncio.create_task(sink(*ends))),
    )
    say(port)
    await asyncio.Event().wait()


async def quic_client(name, port):
    library, configuration = quic_library(name, verify_mode=ssl.CERT_NONE, server_name="bench")

    async def push(seconds):
        """The server returns one byte for each chunk that it has read."""
        began, sent, confirmed = time.perf_counter(), 0, 0
        while time.perf_counter() - began < seconds:
            writer.write(CHUNK)
            sent += 1
            if (sent - confirmed) * len(CHUNK) >= AHEAD:
                confirmed += len(await reader.read(1024))
        await reader.readexactly(sent - confirmed)
        return sent * len(CHUNK) / (time.perf_counter() - began)

    async with library.connect(LOOPBACK, int(port), configuration=configuration) as connection:
        reader, writer = await connection.create_stream()
        await push(WARM_UP_S)
        say({"rate": await push(SECONDS)})


async def udp_server():
    import trio

    with trio.socket.socket(type=socket.SOCK_DGRAM) as udp:
        await udp.bind((LOOPBACK, 0))
        say(udp.getsockname()[1])
        while True:
            await udp.sendto(*await udp.recvfrom(2048))


async def udp_client(port):
    import trio

    times = []
    with trio.socket.socket(type=socket.SOCK_DGRAM) as udp:
        await udp.connect((LOOPBACK, int(port)))
        for _ in range(ROUND_TRIPS):
            began = time.perf_counter()
            await udp.send(SMALL)
            await udp.recv(2048)
            times.append(time.perf_counter() - began)
    say({"datagram": statistics.median(times)})


def write_certificate(path):
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "bench")])
    valid = datetime.datetime(2000, 1, 1), datetime.datetime(2049, 1, 1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, *valid).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    Path(path).write_bytes(certificate.public_bytes(pem))
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    Path(path + ".key").write_bytes(private)


def start(stack, *arguments):
    """Starts a part of this script in a process of its own. Returns the first thing that it says."""
    process = stack.enter_context(
        subprocess.Popen([sys.executable, __file__, *map(str, arguments)], stdout=subprocess.PIPE)
    )
    stack.callback(process.kill)
    return json.loads(process.stdout.readline())


def main():
    results = {}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        certificate = str(folder / "certificate")
        write_certificate(certificate)
        for name, text in CONFIGS.items():
            (folder / name).write_text(text)

        def relayed_by(relay):
            ticket = start(stack, "our_server", folder / relay)
            start(stack, "our_server", folder / "hidden", ticket)
            return "our_client", folder / "client", ticket, "relayed"

        clients = {
            "direct": (
                "our_client",
                folder / "client",
                start(stack, "our_server", folder / "server"),
                "direct",
            ),
            "relayed": relayed_by("uncapped"),
            "capped": relayed_by("capped"),
            "qh3": ("quic_client", "qh3", start(stack, "quic_server", "qh3", certificate)),
            "aioquic": ("quic_client", "aioquic", start(stack, "quic_server", "aioquic", certificate)),
            "udp": ("udp_client", start(stack, "udp_server")),
        }
        for _ in range(ROUNDS):
            for name, client in clients.items():
                with ExitStack() as one_round:
                    for measure, value in start(one_round, *client).items():
                        results.setdefault((name, measure), []).append(value)
    median = {key: statistics.median(values) for key, values in results.items()}
    print(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}, medians of {ROUNDS} rounds")
    for (name, measure), value in median.items():
        if measure == "rate":
            spread = f"{min(results[name, measure]) / 1e6:.1f} to {max(results[name, measure]) / 1e6:.1f}"
            ratios = ", ".join(f"{value / median[it, 'rate']:.2f} × {it}" for it in ("aioquic", "qh3"))
            print(f"{name:8} {value / 1e6:6.1f} MB/s ({spread}): {ratios}")
    for (name, measure), value in median.items():
        if measure != "rate":
            ratio = value / median["udp", "datagram"]
            print(
                f"{name:8} {measure:8} round trip {value * 1e6:5.0f} µs: {ratio:.1f} × plain UDP under Trio"
            )
    met = median["direct", "rate"] >= TARGET * median["aioquic", "rate"]
    print(f"Target of {TARGET:g} × aioquic: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(main())
    part, arguments = globals()[sys.argv[1]], sys.argv[2:]
    if sys.argv[1].startswith("quic"):
        asyncio.run(part(*arguments))
    else:
        import trio

        trio.run(part, *arguments)
