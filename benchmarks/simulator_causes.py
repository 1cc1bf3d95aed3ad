"""What a simulation spends its work on: simulator_causes.py [PEERS [SCENARIO]].

Counts datagrams, timers, handshakes and task switches by the code that caused them, per peer and minute. It
wraps the simulator's own functions to do so, and so says nothing about time.
"""

import sys
from collections import Counter
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import trio

from overlay_agent.link.handshakes import Handshakes
from sims.network.machine import Process
from sims.network.udp import VirtualSocket
from sims.scenario.files import load_scenario
from sims.world.simulate import simulate

SHOWN = 22
# Plumbing, which passes on what others cause.
PLUMBING = ("/base/", "main_socket", "/links.py", "/requests.py", "/transfers.py", "/stun_client.py")
counts = {title: Counter() for title in ("Datagrams", "Timers that fired", "Handshakes", "Task switches")}


def callers(frame):
    while frame:
        yield frame
        frame = frame.f_back


def name_of(code):
    return f"{Path(code.co_filename).parent.name}/{Path(code.co_filename).stem}:{code.co_name}"


def cause(frames):
    """The two innermost functions of the node that are no plumbing, and the wire message that they sent."""
    message, names, outermost = "", [], "?"
    for frame in frames:
        code = frame.f_code
        outermost = name_of(code) if "/trio/" not in code.co_filename else outermost
        if code.co_filename.endswith("/requests.py") and not message:
            found = frame.f_locals
            carried = found.get("message") or found.get("reply")
            message = type(carried).__name__ if carried else ""
        if "/overlay_agent/" in code.co_filename and not any(part in code.co_filename for part in PLUMBING):
            names.append(name_of(code))
            if len(names) == 2:
                break
    return f"{' < '.join(names) or outermost} {message}"


def counted(title, function):
    def wrapper(*arguments, **keywords):
        counts[title][cause(callers(sys._getframe(1)))] += 1
        return function(*arguments, **keywords)

    return wrapper


def counted_timer(process, delay, callback, call_later=Process.call_later):
    # A repeating timer is named after the function that it repeats.
    target = getattr(callback, "function", callback)
    target = getattr(target, "func", target)
    name = getattr(target, "__qualname__", type(target).__name__).replace(".<locals>", "")

    def fire():
        counts["Timers that fired"][name] += 1
        callback()

    return call_later(process, delay, fire)


class Switches(trio.abc.Instrument):
    def before_task_step(self, task):
        frames = [frame for frame, _ in task.iter_await_frames()]
        counts["Task switches"][cause(reversed(frames))] += 1


def main(peers=60, name="mobile"):
    VirtualSocket.send = counted("Datagrams", VirtualSocket.send)
    Process.call_later = counted_timer
    Handshakes.begin = counted("Handshakes", Handshakes.begin)
    trio.run = partial(trio.run, instruments=[Switches()])
    scenario = load_scenario(name, {"peers": int(peers)})
    with TemporaryDirectory() as out:
        simulate(scenario, Path(out))
    peer_minutes = int(peers) * scenario.duration / 60
    for title, causes in counts.items():
        print(f"\n{title}: {causes.total():,}, or {causes.total() / peer_minutes:.1f} a peer a minute")
        for each, count in causes.most_common(SHOWN):
            print(f"{count / causes.total():6.1%} {count / peer_minutes:6.2f}  {each}")


if __name__ == "__main__":
    main(*sys.argv[1:])
