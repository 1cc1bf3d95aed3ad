"""Dropping chosen packets in the virtual Internet's core."""


def drop(overlay, chosen):
    overlay.internet.taps.append(lambda packet: not chosen(packet))
