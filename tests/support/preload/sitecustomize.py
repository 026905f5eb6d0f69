"""Makes a `hopweave` process a stand-in for a fork of `server.py`. Python imports it at start-up.

The stand-in passes on signals and the exit status. Anything unusual starts in the ordinary way.
"""

import os
import sys

READ_AT_START = ("PYTHON", "NUMBA", "LANG", "LC_", "TZ")
# It measures its own processes.
NEVER_PRELOADED = "bench"


def interpreter_settings(environment):
    chosen = sorted(item for item in environment.items() if item[0].startswith(READ_AT_START))
    return ascii([sys.prefix, chosen])


def hand_over(folder, arguments):
    import json
    import signal
    import socket

    server = socket.socket(socket.AF_UNIX)
    server.connect(f"{folder}/socket")
    request = {
        "cwd": os.path.realpath(os.curdir),
        "environment": dict(os.environ),
        "arguments": arguments,
    }
    socket.send_fds(server, [b"\0"], [0, 1, 2])
    server.sendall(json.dumps(request | {"pid": os.getpid()}).encode() + b"\n")
    answers = server.makefile()
    pid = int(answers.readline())
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: os.kill(pid, number))
    try:
        os._exit(int(answers.read()))
    finally:
        # A signal has ended the command.
        os._exit(1)


def hopweave_arguments():
    match sys.orig_argv[1:]:
        case ["-m", "hopweave_lab", *arguments]:
            return arguments
        case [script, *arguments] if script.endswith("/bin/hopweave"):
            return arguments
    return None


if os.environ.get("PRELOAD_FOR") == interpreter_settings(os.environ):
    if (words := hopweave_arguments()) and words[0] == NEVER_PRELOADED:
        del os.environ["PRELOAD_FOR"]
    elif words:
        hand_over(os.environ["PRELOAD_FOLDER"], words)
