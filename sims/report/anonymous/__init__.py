"""Logs as a bug report may show them. No text of a row gets through: only what an allow-list names.

`fields` lists what may stay of a row's evidence, and checks the form of each value. `stand_ins` replaces
names, ids and addresses. `sentences` words each row again from what is left, and never sees its own reason.
"""
