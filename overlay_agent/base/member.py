"""The one value by which the API names a peer."""

from attrs import frozen

from overlay_agent.base.decisions import Named


@frozen
class Member:
    """A node of the overlay. `id` is hex and proven by its key; `name` is what it calls itself."""

    id: str
    name: str

    @staticmethod
    def _of(peer: Named) -> "Member":
        return Member(peer.id.hex(), peer.name)
