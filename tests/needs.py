"""Tests that need root, a program or a file skip for users, and fail in CI."""

import os
import shutil

import pytest

SYSTEM_PATH = os.environ.get("PATH", "") + os.pathsep + "/usr/sbin" + os.pathsep + "/sbin"


def need(condition, what):
    if not condition:
        if os.environ.get("CI"):
            pytest.fail(f"needs {what}")
        pytest.skip(f"needs {what}")


def need_program(name):
    path = shutil.which(name, path=SYSTEM_PATH)
    need(path, f"the program {name}")
    return path


def need_root():
    need(hasattr(os, "geteuid") and os.geteuid() == 0, "root, to make network namespaces")
