"""The one place in the tests that knows which parts a node has.

A test says what it wants of a node, as in `inside(hub).remove("bob")`, and this file says which part does it.
When the parts are rearranged, this file changes and the tests do not. `test_inside.py` keeps it so.
"""

from contextlib import contextmanager
from functools import partial
from operator import attrgetter

from overlay_agent.api.node import Node
from overlay_agent.apps.streams.stream import Listener
from overlay_agent.link.requests import awaited
from overlay_agent.node import NodeCore
from peers.packets import Frame
from planner.score import Move, MoveCause


def inside(node):
    """Takes a member of a simulated overlay, a `Node` of the API, or a `NodeCore`."""
    if isinstance(node, Node):
        return Inside(node._inner)
    return Inside(node if isinstance(node, NodeCore) else node.node)


def _at(place):
    """A value or a method of one of the node's parts, under the name that the tests know it by."""
    return property(lambda self: attrgetter(place)(self._node))


class Inside:
    def __init__(self, node):
        self._node = node

    # What it says of itself.

    record = _at("own.record")
    change_record = _at("own.update")
    identity = _at("membership.identity")
    port = _at("link.sockets.port")

    @property
    def main_sockets(self):
        return list(self._node.link.sockets.main.values())

    # Its sessions and their paths.

    @property
    def peers(self):
        return list(self._node.link.peers)

    def peer(self, other):
        """None if it has no session with `other`."""
        return self._node.link.peers.get(other.id)

    def check_path_to(self, other):
        peer = self.peer(other)
        self._node.link.paths.check(peer, peer.path)

    def lose_session_with(self, other):
        """The other side is not told."""
        self._node.link.peers.drop(self.peer(other))

    def close_session_with(self, other):
        self._node.link.links.close(self.peer(other))

    def use_path(self, peer, path):
        self._node.link.paths.move(peer, path, Move(MoveCause.RATE, "", peer.in_use.facts(), path.facts()))

    def on_frames_sent(self, watch):
        """Calls `watch(kind, payloads)` for all frames but probes and their replies."""
        links = self._node.link.links
        send_many = links.send_many

        def watched(peer, kind, payloads, *rest):
            watch(kind, payloads)
            send_many(peer, kind, payloads, *rest)

        links.send_many = watched

    def on_wish_for_tcp(self, watch):
        self._node.link.steering.add_tcp = watch

    def listen(self, service):
        return Listener(self._node.streams, service)

    async def link_to(self, supernode):
        return await awaited(partial(self._node.overlay.dialer.link, inside(supernode).record.contact))

    renew_sessions = _at("overlay.connector.rekey_all")
    would_dial = _at("overlay.dialer.can_try")
    on_new_peer = _at("link.peers.admitted.connect")

    # Speaking the protocol by hand, as a faulty or hostile member would.

    ask = _at("link.requests.ask")
    ask_then = _at("link.requests.call")
    tell = _at("link.requests.tell")
    answer = _at("link.requests.serve")
    answer_in_a_task = _at("link.requests.serve_async")
    answer_later = _at("link.requests.serve_later")
    answer_knowing_the_path = _at("link.requests.serve_with_way")
    ask_by_key = _at("overlay.router.ask")
    send_frame = _at("link.links.send")

    def relay_packet(self, via, to, packet):
        self._node.link.paths.send_across(via.id, to.id, [packet])

    async def shake_hands(self, record, send, patience_s, **claims):
        begin = self._node.link.handshakes.begin
        return await awaited(lambda done: begin(record, None, send, patience_s, done, **claims))

    def on_relaying(self, watch):
        """Calls `watch(peer, prefix, payloads, send)` after each batch of envelopes. `send` sends more."""
        links = self._node.link.links
        send_many = links.send_many

        def watched(peer, kind, payloads, prefix=b"", check=True):
            send_many(peer, kind, payloads, prefix, check)
            if kind is Frame.ROUTED:
                watch(peer, prefix, payloads, lambda more: send_many(peer, kind, more, prefix))

        links.send_many = watched

    # Where a test can plant a bug. A place is an object and an attribute, or a table and a key.

    def frame_handlers(self):
        link = self._node.link
        links = link.links
        places = {kind: (table, kind) for table in (links._handlers, links._batch_handlers) for kind in table}
        places |= {kind: (each, "_deliver") for kind, each in links._resequencers.items()}
        return places | {
            Frame.PROBE: (link.paths, "on_probe"),
            Frame.PROBE_REPLY: (link.paths, "on_reply"),
            Frame.CLOSE: (link.peers, "drop"),
            Frame.FRAGMENT: (links._reassembly, "add"),
        }

    def handshake_handler(self):
        return self._node.link.handshakes, "on_initiation"

    def inbox_writer(self):
        return self._node.messaging.inbox, "put"

    request_handlers = _at("link.requests._handlers")

    @contextmanager
    def hearing_stun(self, listener):
        heard = self._node.link.links.stun
        heard.connect(listener)
        try:
            yield
        finally:
            heard.disconnect(listener)

    # Its place in the overlay.

    linked_supernodes = _at("overlay.supernodes")
    present_clients = _at("overlay.clients.present")
    bare_ticket = _at("overlay.bootstrap.ticket")
    stored_record = _at("overlay.replicator.store.get")
    change_secret = _at("membership.change_secret")
    set_blocked = _at("membership.set_blocked")

    @property
    def client_count(self):
        return len(self._node.overlay.clients)

    # Names.

    resolve = _at("overlay.directory.resolve")
    guard_names = _at("overlay.directory.guard")
    tie_name = _at("overlay.directory.tie")
    key_tied_to = _at("overlay.directory.tied")
    forget_name = _at("peer_cache.unpin")
    remember_name = _at("peer_cache.pin")
    remembered_name = _at("peer_cache.pinned")

    # Its network, and crossing NATs.

    public_address = _at("netcheck.address")
    where_homes_see = _at("overlay.directory.seen_at")
    nat_profile = _at("discovery.profile")
    check_nat = _at("discovery.check")
    stun_address = _at("discovery.stun_address")
    punch_report = _at("traversal.report")
    spare_sockets = _at("traversal.spare")

    # Its role.

    role_reason = _at("roles.reason")
    role_is_provisional = _at("roles.provisional")
    role_evidence = _at("roles.evidence")
    role_summary = _at("roles.summary")
    review_role = _at("roles.review")
    vote_tally = _at("roles.tally")
    set_serving_limits = _at("overlay.set_limits")

    # What users carry.

    send_message = _at("messaging.send")
    receive_message = _at("messaging.receive")
    ping = _at("pinger.ping")
    open_stream = _at("streams.open")
    services = _at("streams.services")
    datagrams = _at("streams.datagrams")
    services_of = _at("apps.services_of")
    expose_and_forward = _at("apps.apply")
    hold_forward = _at("apps.forwards.hold")
    drain_streams = _at("apps.leave")

    @property
    def forwards(self):
        return list(self._node.apps.forwards)

    # Closed overlays.

    invite = _at("trust.invite")
    open_invitations = _at("trust.open_invitations")
    revoke = _at("trust.revoke")
    members = _at("trust.members")
    present_members = _at("trust.roster.present")
    remove = _at("trust.remove")
    plan_removal = _at("trust.management.plan_removal")
    carry_out_removal = _at("trust.management.remove")
    set_groups = _at("trust.management.set_groups")
    change_owner_key = _at("trust.management.change_owner_key")
    plan_closing = _at("trust.closing.plan")
    close_overlay = _at("trust.closing.close")
    accept_closing = _at("trust.closing.accept")
    final_refusal = _at("trust.final_refusal")
    ledger = _at("trust.credentials.ledger")
    certificate = _at("trust.credentials.certificate")
    standing_of = _at("trust.credentials.standing")
    is_admin = _at("trust.credentials.is_admin")
    may_vote = _at("trust.credentials.may_vote")
    sign = _at("trust.credentials.sign")
    add_statements = _at("trust.credentials.add")
    own_key_as_owner = _at("trust.credentials.own_key_as_owner")
    time_of_day = _at("trust.credentials.now")
