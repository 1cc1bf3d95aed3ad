"""What the two ends of a session tell each other about their paths, beyond what probes say."""

from attrs import frozen

from peers.wire.codec import wire


@wire("data-lost")
@frozen
class DataLost:
    """The sender's UDP data does not reach the receiver, though probes do. TCP may."""
