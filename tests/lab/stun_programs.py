"""Starts STUN servers in the lab, other people's and ours, each on a new host with two addresses."""

import json

from sims.lab import OVERLAY_AGENT, wait_until
from tests.needs import need_program

# The four UDP endpoints, as /proc/net/udp writes their ports.
_PORTS = (":0D96 ", ":0D97 ")


def _listening(machine):
    def all_four():
        table = machine.run("cat", "/proc/net/udp").stdout
        return (
            len({word for line in table.splitlines()[1:] if (word := line.split()[1] + " ").endswith(_PORTS)})
            == 4
        )

    wait_until(all_four, 30, f"the STUN server on {machine.name}")
    return machine.ip


def start_coturn(lab, *flags):
    program, machine = need_program("turnserver"), lab.public_host(addresses=2)
    files = [f"--{name}={lab.directory}/{machine.name}.{name}" for name in ("pidfile", "log-file", "db")]
    if "--rfc5780" in (usage := machine.run(program, "-h")).stdout + usage.stderr:
        flags += ("--rfc5780",)  # off by default from 4.7
    listen = [f"--listening-ip={ip}" for ip in machine.ips]
    machine.start(program, "-n", "--stun-only", "--no-cli", "--no-dtls", *listen, *files, *flags)
    return _listening(machine)


def start_stund(lab):
    program, machine = need_program("stund"), lab.public_host(addresses=2)
    machine.start(program, "-h", machine.ips[0], "-a", machine.ips[1])
    return _listening(machine)


def start_ours(lab, *flags):
    machine = lab.public_host(addresses=2)
    machine.start(*OVERLAY_AGENT, "stun-server", *(f"--listen={ip}" for ip in machine.ips), *flags)
    return _listening(machine)


def run_check(machine, *arguments, timeout=60):
    done = machine.run(*OVERLAY_AGENT, "check", "--json", *arguments, timeout=timeout)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
