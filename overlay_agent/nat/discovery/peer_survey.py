"""One test of a node's NAT, for one address family, with whatever help is at hand."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from attrs import evolve, frozen

from overlay_agent.base.decisions.nat import SurveyEvidence
from overlay_agent.base.errors import OverlayError
from overlay_agent.link.path import Path
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Requests
from overlay_agent.nat.discovery.discover import widest
from overlay_agent.nat.discovery.filtering import COPY_SPACING_S
from overlay_agent.nat.discovery.main_binding import MainBinding
from overlay_agent.nat.discovery.observers import HELPERS_TRIED, Observers
from overlay_agent.nat.discovery.servers import Server
from overlay_agent.nat.discovery.survey import NatSurvey
from overlay_agent.netcheck.stun_client import Client
from peers.stun import Change
from peers.wire.codec import NodeId
from peers.wire.discovery import MAX_AVOIDED, AskPair, Knock, Knocked, Pairing
from peers.wire.general import Echo, Echoed
from planner.address import Address
from planner.findings import completeness, is_complete, unmeasured, with_finding, with_reason
from planner.profile import Allocation, Dependence, NatProfile
from planner.scope import scope_of

ASK_TIMEOUT_S = 6.0  # at least; `Requests` allows more on a slow line
OPEN_COPIES = 3  # if all are lost, the full test follows
NO_HELP = "no other member or --stun server can be reached over this address family yet"
NO_PARTNER = "has no partner on a third IP address; one more member at another address is needed"
SILENCE = "it may be down, or UDP may be blocked here, and nothing shows which"
NOT_JOINED_BY_UDP = "a supernode answers STUN, but this node has no UDP link to one that could help"

OnPorts = Callable[[NatProfile], None]


@frozen
class _PeerPair:
    requests: Requests
    helper: Peer
    at: Address
    partner: NodeId | None

    async def knock(self, to: Address, transaction: bytes, copies: int, origins: Change) -> Change:
        partner = self.partner if Change.IP in origins else None
        knock = Knock(to, transaction, copies, Change.PORT in origins, partner, self.at)
        try:
            sent = await self.requests.ask(self.helper, knock, Knocked, ASK_TIMEOUT_S, patient=True)
        except OverlayError:
            return Change.NONE
        return Change(Change.PORT * sent.own | Change.IP * sent.partner)


def _should_answer(peer: Peer, at: Address) -> bool:
    """A peer that came from a public address may advertise one that only its own LAN reaches."""
    return (
        at in peer.record.udp and peer.path is not None and scope_of(at.ip) >= scope_of(peer.path.remote.ip)
    )


class PeerSurvey:
    def __init__(self, observers: Observers, requests: Requests, binding: MainBinding) -> None:
        self._observers, self._requests, self._binding = observers, requests, binding
        self._poor_partners: list[NodeId] = []
        # The last test's helper will tell no more: its filter keeps us out, or it waits for a partner.
        self.hopeless = False

    async def run(self, client: Client, known_ips: Sequence[str], on_ports: OnPorts) -> NatSurvey:
        """`known_ips` are the public addresses of the last test. Raises OSError."""
        self.hopeless = False
        dedicated, helpers = await self._observers.dedicated(), self._observers.helpers()
        beyond = widest([*dedicated, *(path.remote for _, path in helpers)])
        servers = [Server(primary=address) for address in dedicated if address in beyond]
        ips = [*known_ips, *(path.observed.ip for _, path in helpers[:HELPERS_TRIED] if path.observed)]
        surveys = []
        for helper, path in [each for each in helpers if each[1].remote in beyond][:HELPERS_TRIED]:
            surveys.append(await self._with_helper(client, helper, path, servers, ips, on_ports))
            if is_complete(surveys[-1].profile):
                break
            self._observers.was_poor(helper)
        if surveys:
            return max(surveys, key=lambda survey: completeness(survey.profile))
        if servers:
            survey = await self._with_servers(client, servers, ips)
            if survey.profile.udp or not self._observers.on_tcp():
                return survey
        return await self._with_seeds(client)

    async def _with_servers(self, client: Client, servers: list[Server], ips: Sequence[str]) -> NatSurvey:
        survey = NatSurvey(client, servers)
        await survey.classify(ips)
        if survey.profile.udp is False:
            survey.profile = unmeasured(f"{survey.profile.unknown['mapped']}: {SILENCE}")
        elif survey.profile.mapped:
            # That is a test socket's. Where the node itself can be reached is another question.
            survey.profile = evolve(survey.profile, mapped=await self._binding.refresh())
            if not survey.profile.mapped:
                survey.profile = with_reason(survey.profile, "mapped", "no server answered the main socket")
        return survey

    async def _with_seeds(self, client: Client) -> NatSurvey:
        """Only whether UDP works: a seed may stand on our own side of the NAT."""
        alive = self._observers.on_tcp()
        seeds = self._observers.seeds()
        survey = NatSurvey(client, [Server(primary=address) for address in seeds])
        if not seeds:
            survey.profile = unmeasured(NO_HELP)
            return survey
        survey.evidence = SurveyEvidence(servers=tuple(seeds))
        if udp := await survey.greet():
            survey.profile = unmeasured(NOT_JOINED_BY_UDP, udp=True)
            return survey
        silence, survey.notes = "; ".join(survey.notes), []
        survey.profile = unmeasured(f"{silence}: {SILENCE}" if udp is False else silence)
        # Silence is a block only if whoever kept it is alive, before and after.
        peer = next((each for each in alive if any(_should_answer(each, seed) for seed in seeds)), None)
        if peer and not self._observers.udp_works():
            with suppress(OverlayError):
                await self._requests.ask(peer, Echo(), Echoed, ASK_TIMEOUT_S)
                survey.profile = unmeasured(f"{silence}, though {peer.name} answers over TCP", udp=False)
        return survey

    async def _with_helper(
        self,
        client: Client,
        helper: Peer,
        path: Path,
        others: list[Server],
        ips: Sequence[str],
        on_ports: OnPorts,
    ) -> NatSurvey:
        self._observers.look_again(helper, path)
        local = Address(client.local_ip, path.carrier.local.port)
        if (
            path.observed == local
            and path.remote.ip != local.ip
            and (survey := await self._as_open(client, helper, path))
        ):
            return survey

        def with_link(profile: NatProfile) -> NatProfile:
            """The link itself shows that UDP works, and where the main socket is mapped."""
            if not path.answers:
                return profile if profile.udp else unmeasured(f"{helper.name} stopped answering: {SILENCE}")
            profile = with_finding(profile, "udp", True)
            return (
                with_finding(profile, "mapped", path.observed)
                if profile.mapped and path.observed
                else profile
            )

        try:
            ask = AskPair(self._observers.family, tuple(self._poor_partners), path.remote)
            pairing = await self._requests.ask(helper, ask, Pairing, ASK_TIMEOUT_S, patient=True)
        except OverlayError as error:
            survey = NatSurvey(client, others)
            survey.profile = unmeasured(str(error).rstrip("."))
            if others:
                await survey.classify(ips)
            survey.profile = with_link(survey.profile)
            return survey
        survey = NatSurvey(client, [*others, self._as_server(helper, path, pairing)])
        survey.evidence = SurveyEvidence(helper=helper.name)
        await survey.classify(ips, lambda so_far: on_ports(with_link(so_far)))
        if pairing.partner and not is_complete(survey.profile):
            self._poor_partners = [*self._poor_partners[1 - MAX_AVOIDED :], pairing.partner]
        if (seen := path.observed) and path.answers and not survey.greetings:
            survey.profile = with_finding(with_finding(survey.profile, "nat", seen != local), "mapped", seen)
        survey.profile = with_link(survey.profile)
        told_all = survey.profile.allocation is not Allocation.UNKNOWN and not survey.evidence.lost
        self.hopeless = told_all and not pairing.partner if helper.record.supernode else not survey.greetings
        return survey

    async def _as_open(self, client: Client, helper: Peer, path: Path) -> NatSurvey | None:
        """With no NAT, a socket's address is known before it sends. What reaches it then passed no filter."""
        socket = client.open_socket()
        probe = client.prepare(socket, path.remote)
        pair = _PeerPair(self._requests, helper, path.remote, None)
        if await pair.knock(socket.local, probe.id, OPEN_COPIES, Change.PORT) and not probe.reply:
            await probe.wait(OPEN_COPIES * COPY_SPACING_S + client.timeout_for(path.remote.ip))
        if not probe.reply or probe.reply.source.ip == client.local_ip:
            return None
        survey = NatSurvey(client, [Server(primary=path.remote, pair=pair)])
        survey.evidence = SurveyEvidence(helper=helper.name, arrived_from=tuple(probe.sources))
        survey.profile = NatProfile(
            udp=True,
            nat=False,
            mapped=path.observed,
            mapping=Dependence.INDEPENDENT,
            filtering=Dependence.INDEPENDENT,
            allocation=Allocation.PRESERVING,
            public_ips=(client.local_ip,),
        )
        return survey

    def _as_server(self, helper: Peer, path: Path, pairing: Pairing) -> Server:
        first = path.remote

        def checked(address: Address | None, *, same_ip: bool) -> Address | None:
            if address is None or address == first or (address.ip == first.ip) is not same_ip:
                return None
            beside = address.family is first.family and scope_of(address.ip) is scope_of(first.ip)
            return address if beside and address.port else None

        return Server(
            primary=first,
            other_port=checked(pairing.second, same_ip=True),
            other_ip=checked(pairing.partner_main, same_ip=False),
            other_both=checked(pairing.partner_second, same_ip=False),
            pair=_PeerPair(self._requests, helper, first, pairing.partner),
            partner_seen=checked(pairing.partner_seen, same_ip=False),
            lacks="" if pairing.partner else NO_PARTNER,
        )
