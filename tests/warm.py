"""A stand-in for `python` that runs its program in a fork of one warm process: each cold start would take seconds.

python warm.py SOCKET PYTHON      serves. PYTHON is a script that asks, and becomes `sys.executable`
python warm.py SOCKET -- ARGUMENTS    asks, with this process's streams, folder, environment and signals

What is read from the environment on import, such as PYTHONPATH, stays the server's.
"""

import json
import os
import signal
import socket
import sys

# Not GNU Radio: it starts threads, which a fork would wait for in vain.
_WARM = "PyQt5.QtWidgets pyqtgraph zmq mako.template flagcore._track.tracker flagcore._recordings.sources grflag._plots"


def ask(address, arguments):
    with socket.socket(socket.AF_UNIX) as link:
        link.connect(address)
        socket.send_fds(link, [json.dumps([arguments, os.getcwd(), dict(os.environ)]).encode() + b"\n"], [0, 1, 2])
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, _: link.send(bytes([number])))
        return int(link.recv(16) or 1)


def supervise(link):
    """Returns a program's arguments, in the process that is to run it. Its parent passes on signals and its status."""
    import select

    request, streams, *_ = socket.recv_fds(link, 2**16, 3)
    while not request.endswith(b"\n"):
        request += link.recv(2**16)
    arguments, folder, environment = json.loads(request)
    if child := os.fork():
        for stream in streams:
            os.close(stream)
        while not (ended := os.waitpid(child, os.WNOHANG))[0]:
            if select.select([link], [], [], 0.02)[0]:
                os.kill(child, ord(link.recv(1) or bytes([signal.SIGKILL])))
        try:
            link.sendall(b"%d" % os.waitstatus_to_exitcode(ended[1]))
        finally:
            os._exit(0)
    link.close()
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    return arguments


def serve(address, python):
    import contextlib
    import gc
    import importlib

    sys.executable = python
    from flagcore import Detector
    from grflag._commands import doctor

    for name in _WARM.split():
        with contextlib.suppress(ImportError):
            importlib.import_module(name)
    doctor.load_kernels(compiling=True)
    for name, clutter in (("n4096", False), ("radio65536", True)):
        Detector(name, clutter=clutter)
    gc.freeze()
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(address + "~")
        server.listen()
        os.rename(address + "~", address)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        while True:
            link = server.accept()[0]
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return supervise(link)
            link.close()


def run(first, *rest):
    import runpy

    sys.path[0] = os.getcwd() if first in ("-c", "-m") else os.path.dirname(first)
    sys.argv = list(rest) if first in ("-c", "-m") else [first, *rest]
    if first == "-c":
        exec(rest[0], {"__name__": "__main__"})
    elif first == "-m":
        runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(first, run_name="__main__")


if __name__ == "__main__":
    sys.exit(ask(sys.argv[1], sys.argv[3:]) if sys.argv[2] == "--" else run(*serve(*sys.argv[1:])))
