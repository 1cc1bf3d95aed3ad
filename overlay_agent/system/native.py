"""Chooses the code for this operating system. Only the UDP socket is chosen elsewhere, in `host`."""

import sys

from overlay_agent.system.operating_system import OperatingSystem

NATIVE: OperatingSystem

if sys.platform == "linux":
    from overlay_agent.system.linux import Linux

    NATIVE = Linux()
elif sys.platform == "darwin":
    from overlay_agent.system.macos import MacOs

    NATIVE = MacOs()
elif sys.platform == "win32":
    from overlay_agent.system.windows import Windows

    NATIVE = Windows()
else:
    from overlay_agent.system.posix import Posix

    NATIVE = Posix()
