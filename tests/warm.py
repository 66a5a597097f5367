"""Runs `grflag` and Python snippets in forks of one warm process: each start would take seconds.

python warm.py SOCKET              serves
python warm.py SOCKET grflag ...   asks, with this process's streams, folder and environment
python warm.py SOCKET python CODE
"""

import json
import os
import signal
import socket
import sys


def ask(address, *arguments):
    with socket.socket(socket.AF_UNIX) as link:
        link.connect(address)
        socket.send_fds(link, [json.dumps([arguments, os.getcwd(), dict(os.environ)]).encode() + b"\n"], [0, 1, 2])
        return int(link.recv(16) or 1)


def run(link):
    import traceback

    from grflag._main import main

    request, streams, *_ = socket.recv_fds(link, 2**16, 3)
    while not request.endswith(b"\n"):
        request += link.recv(2**16)
    (program, *arguments), folder, environment = json.loads(request)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    os.chdir(folder)
    os.environ.update(environment)
    try:
        status = main(arguments) if program == "grflag" else exec(arguments[0], {"__name__": "__main__"})
    except SystemExit as stop:
        status = stop.code
    except BaseException:
        status = traceback.print_exc() or 1
    sys.stdout.flush()
    link.sendall(b"%d" % (status or 0))


def serve(address):
    import grflag._plots
    from grflag._commands import doctor

    doctor.load_kernels(compiling=True)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(address)
        server.listen()
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        print(grflag.__name__, "is ready", flush=True)
        while True:
            with server.accept()[0] as link:
                if not os.fork():
                    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                    try:
                        run(link)
                    finally:
                        os._exit(0)


if __name__ == "__main__":
    sys.exit(ask(*sys.argv[1:]) if sys.argv[2:] else serve(sys.argv[1]))
