from tests.loopback import TIMEOUT_S
from tests.test_examples import start, type_line  # noqa: F401 - a fixture


def test_the_asyncio_chat_goes_both_ways_and_ends_with_either_side(start):  # noqa: F811
    host = start("chat_asyncio.py", "--listen", "127.0.0.1")
    guest = start("chat_asyncio.py", "--join", host.stdout.readline().strip(), "--listen", "127.0.0.2")
    type_line(guest, "hello")
    assert host.stdout.readline() == "guest: 'hello'\n"
    type_line(host, "hello yourself")
    assert guest.stdout.readline() == "host: 'hello yourself'\n"
    guest.stdin.close()
    assert (host.wait(TIMEOUT_S), guest.wait(TIMEOUT_S)) == (0, 0)
