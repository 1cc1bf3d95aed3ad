"""Worlds to run nodes in. The names below are the public API; the modules behind them are internal."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sims.testbed import Network, open_network

__all__ = ["Network", "open_network"]


def __getattr__(name: str) -> Any:
    # Loaded on first use: `overlay-agent --help` imports this package, and must not pay for a whole node.
    if name in __all__:
        from sims import testbed

        return getattr(testbed, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
