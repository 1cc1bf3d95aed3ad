"""Which packets a node takes for strangers'."""

from overlay_agent.link.contacts import MAX_CONTACTS, Contacts
from planner.address import Address

IP = "198.18.0.1"


def test_a_port_is_forgotten_though_others_of_its_host_stay_in_use():
    contacts, once, often = Contacts(), Address(IP, 0xD800), Address(IP, 65535)
    contacts.add(once)
    for remembered in (True, True, False):
        contacts.add(often)
        assert (once in contacts, often in contacts) == (remembered, True)
        contacts.age()
    assert contacts.has_ip(IP) and not contacts.has_ip("198.18.0.2")
    assert Address("198.18.0.2", often.port) not in contacts


def test_past_its_limit_it_forgets_the_oldest():
    contacts = Contacts()
    addresses = [Address(f"198.18.0.{n // 1000}", n % 1000) for n in range(2 * MAX_CONTACTS + 3)]
    for address in addresses:
        contacts.add(address)
    assert addresses[0] not in contacts
    assert all(address in contacts for address in addresses[-MAX_CONTACTS:])
