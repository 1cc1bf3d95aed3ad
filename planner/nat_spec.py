"""NATs as people spell them: a type with an optional Δp, such as `symmetric-f:2`."""

import re
from difflib import get_close_matches

from planner.errors import InputError
from planner.profile import NAT_TYPES, Allocation, Dependence, NatProfile, NatType

# Half the port space: a larger step is the same as a smaller one in the other direction.
MAX_DELTA = 32767

_BEHAVIOUR = {nat_type: behaviour for behaviour, nat_type in NAT_TYPES.items()}
_UNTRANSLATED = {NatType.OPEN: Dependence.INDEPENDENT, NatType.FIREWALL: Dependence.ADDRESS_AND_PORT}
_SPELLING = "a type with an optional step, such as port-restricted-cone, symmetric-f:2 or symmetric-f:random"


def parse_nat_spec(text: str) -> NatProfile:
    """The profile that discovery would find behind such a NAT. Raises InputError."""
    name, colon, step = (part.strip() for part in text.lower().replace("−", "-").partition(":"))
    nat_type = _parse_type(name)
    mapping, filtering = _BEHAVIOUR.get(nat_type, (Dependence.UNKNOWN, Dependence.UNKNOWN))
    if colon and nat_type not in _BEHAVIOUR:
        raise InputError(f"The type {nat_type} allocates no ports, so it takes no step: write {nat_type}.")
    if nat_type is NatType.UNKNOWN:
        return NatProfile()
    if nat_type is NatType.UDP_BLOCKED:
        return NatProfile(udp=False)
    if nat_type in _UNTRANSLATED:
        return NatProfile(
            udp=True,
            nat=False,
            mapping=Dependence.INDEPENDENT,
            filtering=_UNTRANSLATED[nat_type],
            allocation=Allocation.PRESERVING,
        )
    if not colon and mapping is Dependence.INDEPENDENT:
        allocation, delta = Allocation.PRESERVING, None
    else:
        allocation, delta = _parse_step(step if colon else "1")
    return NatProfile(
        udp=True, nat=True, mapping=mapping, filtering=filtering, allocation=allocation, delta=delta
    )


def format_nat_spec(profile: NatProfile) -> str:
    """The short spelling of a profile. A cone's allocation is left out, since no plan depends on it."""
    if not profile.type.startswith("symmetric"):
        return str(profile.type)
    if profile.allocation is Allocation.RANDOM:
        return f"{profile.type}:random"
    return f"{profile.type}:{profile.delta}" if profile.delta else str(profile.type)


def _parse_type(name: str) -> NatType:
    known = [str(nat_type) for nat_type in NatType]
    name = re.sub(r"[\s_]+", "-", name)
    if name in known:
        return NatType(name)
    close = get_close_matches(name[:40], known, n=1)
    hint = f"did you mean {close[0]}?" if close else f"use one of {', '.join(known)}."
    raise InputError(f"{name[:40]!r} is not a NAT type; {hint}")


def _parse_step(step: str) -> tuple[Allocation, int | None]:
    if step == "random":
        return Allocation.RANDOM, None
    if not re.fullmatch(r"[+-]?[0-9]{1,5}", step) or not 0 < abs(int(step)) <= MAX_DELTA:
        raise InputError(
            f"The step {step[:40]!r} is neither 'random' nor a whole number from -{MAX_DELTA} to "
            f"{MAX_DELTA} other than 0; write {_SPELLING}."
        )
    return Allocation.SEQUENTIAL, int(step)
