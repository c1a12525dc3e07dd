"""Run a broker, OpenDSS and `opf-host follow` as one federation on loopback. Arguments go to `follow`."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import helics

HERE = Path(__file__).resolve().parent
LOOPBACK = "127.0.0.1"


def free_ports() -> int:
    """The first of three in a row. The broker listens on two, and the grid on the third."""
    while True:
        with contextlib.suppress(OSError, OverflowError), socket.create_server((LOOPBACK, 0)) as first:
            port = int(first.getsockname()[1])
            with socket.create_server((LOOPBACK, port + 1)), socket.create_server((LOOPBACK, port + 2)):
                return port


def main() -> int:
    port, local = free_ports(), f"--local_interface={LOOPBACK}"
    address = f"{LOOPBACK}:{port}"
    broker = helics.helicsCreateBroker("zmq", "", f"--federates=2 {local} --port={port} --loglevel=no_print")
    options = [f"--broker_address={address}", local, f"--port={port + 2}", "--loglevel=no_print"]
    host = [sys.executable, "-m", "sim_host", "follow", str(HERE / "scenario.yaml"), *sys.argv[1:]]
    with (
        subprocess.Popen(
            [sys.executable, HERE / "grid.py", *options], stdout=sys.stderr, start_new_session=True
        ) as grid,
        subprocess.Popen(host, env=os.environ | {"HELICS_BROKER_ADDRESS": address}) as follow,
    ):
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal sends it to `follow` too, which saves its steps
        signal.signal(signal.SIGTERM, lambda *_: follow.terminate())
        while follow.poll() is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                follow.wait(1)
            if grid.poll():  # it has failed, so nobody must wait for it
                broker.disconnect()
        grid.kill()
    helics.helicsCloseLibrary()
    return follow.returncode


if __name__ == "__main__":
    sys.exit(main())
