"""What the overlay must achieve in the simulator, at full size.

`simulated_overlay.py [CASE]...`, where a case is demo, home, mobile, churn, deaths or idle.
"""

import sys

from sims.network import run_virtual
from sims.scenario.files import load_scenario
from sims.world.simulate import open_world, rare_collections, simulate

DEATHS_AT_S = 120
RECOVERY_S = 30
# Slower than this, a message has waited for the overlay to mend.
PROMPT_S = 5


def scenario_of(name, **overrides):
    return load_scenario(name, {key.replace("__", "."): value for key, value in overrides.items()})


def run(name, **overrides):
    return simulate(scenario_of(name, **overrides))


async def messages_between_live_peers(scenario):
    with rare_collections():
        async with open_world(scenario) as world:
            await world.run()
            return [each for each in world.traffic.messages if each.between_live_peers]


def share(name, part, whole, least):
    return f"{name}: {part:,} of {whole:,} ({part / whole:.2%})", part / whole >= least


def none(name, count):
    return f"{name}: {count}", count == 0


def sound(summary, delivery):
    messages = summary["messages"]
    yield share("delivered between live peers", messages["delivered"], messages["sent"], delivery)
    yield none("never sent, as a peer had not joined", messages["unsent_unjoined"])
    for key in ("duplicated", "lost", "untold"):
        yield none(key, messages[key])


def settled(name, peers):
    summary = run(name, peers=peers).summary
    found, pairs, load = summary["classification"], summary["pairs"], summary["relay"]["busiest_to_mean"]
    yield none("wrong classifications", found["wrong"])
    yield f"unknown classifications: {found['unknown']}", found["unknown"] < 0.02 * peers
    yield none(f"unfit among {summary['supernodes']['count']} supernodes", summary["supernodes"]["unfit"])
    yield none("unjoined", summary["unjoined"])
    yield from sound(summary, 0.999)
    yield share("feasible pairs direct", pairs["feasible"] - pairs["missed"], pairs["feasible"], 0.99)
    yield f"busiest relay: {load} times the mean", load <= 5


def churn():
    summary = run("churn", events=[]).summary
    yield from sound(summary, 0.995)
    told = summary["messages"]["failed"]
    yield f"senders told of a failure, departed receivers included: {told}", told > 0


def deaths():
    """Each message goes to a new partner, so that no open path can hide a broken overlay."""
    scenario = scenario_of(
        "churn",
        duration=240,
        events__0__at=DEATHS_AT_S,
        traffic={"messages": 10, "partners": 10, "start": DEATHS_AT_S, "stop": DEATHS_AT_S + 2 * RECOVERY_S},
    )
    messages = run_virtual(messages_between_live_peers, scenario, seed=scenario.seed)
    for title, since, least in (("first", 0, 0.0), ("next", RECOVERY_S, 0.995)):
        sent = [each for each in messages if 0 <= each.began - DEATHS_AT_S - since < RECOVERY_S]
        took = [each.seconds for each in sent if each.seconds is not None]
        prompt = sum(seconds < PROMPT_S for seconds in took)
        text, met = share(
            f"delivered of those sent in the {title} {RECOVERY_S} s", len(took), len(sent), least
        )
        yield f"{text}, {prompt:,} within {PROMPT_S} s", met


def idle():
    rate = run("home", traffic__messages=0).summary["client_bytes_per_s"]
    yield f"an idle client sends {rate} bytes a second, with IP headers", rate < 100


CASES = {
    "demo": lambda: settled("home", 300),
    "home": lambda: settled("home", 500),
    "mobile": lambda: settled("mobile", 500),
    "churn": churn,
    "deaths": deaths,
    "idle": idle,
}


def main(names):
    if unknown := [name for name in names if name not in CASES]:
        return f"There is no case {unknown[0]}: choose from {', '.join(CASES)}."
    missed = 0
    for name in names or CASES:
        for text, met in CASES[name]():
            print(f"{name:<8}{text}{'' if met else '  MISSED'}", flush=True)
            missed += not met
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
