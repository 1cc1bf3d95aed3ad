"""Why a request was refused, for programs. The sentence beside it is for people."""

from enum import StrEnum


class RefusalCode(StrEnum):
    OTHER = "other"
    UNSUPPORTED = "unsupported"
    MALFORMED = "malformed"
    # Its handler had a bug.
    FAILED = "failed"
    # Worth asking again soon.
    BUSY = "busy"
    FULL = "full"
    STORAGE = "storage"
    NOT_A_SUPERNODE = "not-a-supernode"
    NO_ROUTE = "no-route"
    NOT_ALLOWED = "not-allowed"
    # It has no service of that name and transport.
    UNKNOWN_SERVICE = "unknown-service"
    # It has the service, but cannot reach the program behind it.
    SERVICE_DOWN = "service-down"
    # It lacks what the request needs, such as an address of that family.
    UNABLE = "unable"

    @classmethod
    def _missing_(cls, value: object) -> "RefusalCode":
        """A later version's code is still a refusal."""
        return cls.OTHER
