import signal


def pytest_configure():
    """A suite started with `&` or nohup ignores these, and so would the programs that tests send them to."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
