"""One process that has imported Hopweave and loaded its kernels, and forks for each command.

Starting Python costs a service more than the rest of a short test does. `sitecustomize.py`, beside
this file, hands each `hopweave` process over to here. `pytest --preload` starts both.
"""

import fcntl
import gc
import json
import os
import runpy
import signal
import socket
import sys
import traceback
from pathlib import Path

PRELOADED = (
    "hopweave_lab.network.run.results",
    "hopweave_lab.network.run.progress",
    "hopweave_lab.conformance.launch",
    "hopweave_lab.studies.overhead.terminal",
    "hopweave_lab.studies.capacity.output",
    "hopweave_sim.feed.server",
    "hopweave_lab.cli",
)


def become(client, folder):
    """Take on the client's files, folder, variables and arguments, and run the command."""
    _, descriptors, *_ = socket.recv_fds(client, 1, 3)
    request = json.loads(client.makefile().readline())
    for number, descriptor in enumerate(descriptors):
        os.dup2(descriptor, number)
        os.close(descriptor)
    # The old streams still take their descriptors for the files that they were.
    sys.stdin, sys.stdout = os.fdopen(0, closefd=False), os.fdopen(1, "w", closefd=False)
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["environment"])
    sys.argv = ["hopweave", *request["arguments"]]
    sys.modules["tempfile"].tempdir = None
    (folder / str(request["pid"])).write_text(str(os.getpid()))

    # If the client is killed, its socket closes, and the kernel kills this process too.
    fcntl.fcntl(client, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(client, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(client, fcntl.F_SETFL, os.O_ASYNC)
    client.sendall(b"%d\n" % os.getpid())
    status = 0
    try:
        sys.modules["hopweave_lab.cli"].main()
    except SystemExit as end:
        status = end.code or 0
    except BaseException:
        status = traceback.format_exc()
    if isinstance(status, str):
        print(status, file=sys.stderr)
        status = 1
    sys.stdout.flush()
    client.sendall(b"%d\n" % status)


def serve(folder):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    runpy.run_path(Path(__file__).parents[3] / "deploy/compile_kernels.py")
    for name in PRELOADED:
        __import__(name)
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    listener = socket.create_server(str(folder / "socket"), family=socket.AF_UNIX)
    while True:
        with listener.accept()[0] as client:
            if os.fork() == 0:
                try:
                    listener.close()
                    os.setsid()
                    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                    signal.signal(signal.SIGINT, signal.default_int_handler)
                    become(client, folder)
                finally:
                    os._exit(0)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
