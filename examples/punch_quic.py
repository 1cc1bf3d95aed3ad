"""Punches a hole, signalling through a shared folder, and runs aioquic over the socket.

    python punch_quic.py FOLDER serve STUN_SERVER     # on one machine
    python punch_quic.py FOLDER call STUN_SERVER      # on the other

FOLDER must be new or empty, and both must see it. Whoever can write there decides where packets go.
"""

import asyncio
import datetime
import sys
from contextlib import suppress
from pathlib import Path

import trio
from aioquic.asyncio import QuicConnectionProtocol
from aioquic.asyncio.server import QuicServer
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from file_signalling import Files

import overlay_agent


def new_certificate():
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "peer")]), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    for extension in (
        x509.SubjectAlternativeName([x509.DNSName("peer")]),
        # aioquic demands it even of a certificate that signs itself.
        x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()),
    ):
        builder = builder.add_extension(extension, critical=False)
    return builder.sign(key, hashes.SHA256()), key


async def meet(signalling, serves, stun):
    """The same signalling first carries the server's certificate."""
    config = QuicConfiguration(is_client=not serves, alpn_protocols=["greeting"], server_name="peer")
    if serves:
        config.certificate, config.private_key = new_certificate()
        await signalling.send(config.certificate.public_bytes(serialization.Encoding.PEM))
    else:
        config.load_verify_locations(cadata=await signalling.receive())
    return config, await overlay_agent.punch(signalling, stun=[stun])


async def serve(config, hole):
    loop = asyncio.get_running_loop()
    streams = asyncio.Queue()
    server = QuicServer(configuration=config, stream_handler=lambda *stream: streams.put_nowait(stream))
    await loop.create_datagram_endpoint(lambda: server, sock=hole.socket)
    reader, writer = await streams.get()
    writer.write(b"You said: " + await reader.readline())
    with suppress(ConnectionError):  # the caller hangs up once it has the answer
        await reader.read()
    server.close()


async def call(config, hole):
    client = QuicConnectionProtocol(QuicConnection(configuration=config))
    await asyncio.get_running_loop().create_datagram_endpoint(lambda: client, sock=hole.socket)
    client.connect(hole.remote)
    await client.wait_connected()
    reader, writer = await client.create_stream()
    writer.write(b"hello over QUIC\n")
    print((await reader.readline()).decode(), end="", flush=True)
    writer.close()
    client.close()
    await client.wait_closed()


def main(folder, side, stun):
    signalling = Files(Path(folder), side, "call" if side == "serve" else "serve")
    try:
        config, hole = trio.run(meet, signalling, side == "serve", stun)
    except overlay_agent.OverlayError as error:
        sys.exit(str(error))
    print(f"Open to {hole.remote[0]} by {hole.plan.method}.", flush=True)
    with hole.socket:
        asyncio.run((serve if side == "serve" else call)(config, hole))


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[2] not in ("serve", "call"):
        sys.exit(__doc__)
    main(*sys.argv[1:])
