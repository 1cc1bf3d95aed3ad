"""A small VPN for two machines of the lab: the packets of a tun device travel in UDP datagrams.

Arguments: `listen` or `connect`, and a port on loopback. A listener answers whoever spoke last.
"""

import fcntl
import os
import select
import socket
import struct
import sys

DEVICE = "vpn0"
# From <linux/if_tun.h>.
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


def scrambled(data):
    """It stands in for encryption: the nodes must not know their own packets by their bytes."""
    return bytes(byte ^ 0x5A for byte in data)


def main(role, port):
    tun = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH", DEVICE.encode(), TUN_WITHOUT_HEADER))
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    udp.bind(("127.0.0.1", int(port) if role == "listen" else 0))
    far_end = None if role == "listen" else ("127.0.0.1", int(port))
    print("ready", flush=True)
    while True:
        ready = select.select([tun, udp], [], [])[0]
        if udp in ready:
            data, far_end = udp.recvfrom(65535)
            os.write(tun, scrambled(data))
        if tun in ready:
            packet = os.read(tun, 65535)
            if far_end:
                udp.sendto(scrambled(packet), far_end)


if __name__ == "__main__":
    main(*sys.argv[1:])
