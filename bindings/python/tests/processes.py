"""Programs that a test starts, and that end with it."""

import os
import signal
import socket
import subprocess
import time
from contextlib import suppress

#: How long anything may take before it counts as hung.
PATIENCE = 600


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_for(what, ready):
    deadline = time.monotonic() + PATIENCE
    while not (answer := ready()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return answer


class Processes:
    """Each logs to a file in `directory`. The logs are printed at the end, for a failure to show."""

    def __init__(self, directory):
        self.directory, self.running = directory, {}

    def start(self, name, *command, **environment):
        with open(self.directory / f"{name}.log", "wb") as log:
            self.running[name] = subprocess.Popen(
                [str(word) for word in command],
                cwd=self.directory,
                env=os.environ | environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return self.running[name]

    def log(self, name):
        return (self.directory / f"{name}.log").read_text(errors="replace")

    def wait_for(self, what, ready):
        def check():
            failed = [name for name, process in self.running.items() if process.poll()]
            assert not failed, f"{failed} failed while waiting for {what}"
            return ready()

        return wait_for(what, check)

    def kill(self, name):
        process = self.running.pop(name)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for name in list(self.running):
            self.kill(name)
        for path in sorted(self.directory.glob("*.log")):
            print(f"--- {path.name}\n{self.log(path.stem)[-4000:]}")
