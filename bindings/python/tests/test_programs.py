"""Whole programs: the example, and Ctrl-C."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
import ringsum
from processes import PATIENCE, Processes


def test_the_example_is_short_and_learns(tmp_path):
    example = Path(__file__).parents[1] / "examples/digits.py"
    assert len(example.read_text().splitlines()) < 40
    command = [sys.executable, "-W", "error::UserWarning", example]
    printed = subprocess.check_output(
        command, cwd=tmp_path, text=True, timeout=PATIENCE
    )
    lines = printed.splitlines()
    assert len(lines) == 20
    assert float(lines[-1].removeprefix("round 20: ").partition("%")[0]) > 85


WAITS = {
    "operator": "server.round(values=2, deadline=9999)",
    "loop": "next(server.rounds(2, [1.0], deadline=9999))",
    "client": "next(ringsum.Client(server.address, paths[0]).rounds())",
    "simulate": "while True: ringsum.simulate([np.ones(1000)] * 250, policy='strict')",
}
#: Its second thread can only see the first in the core if that has released the GIL.
PROGRAM = """
import signal, sys, threading, time, numpy as np, ringsum

def watch():
    def is_in_core():
        frame = sys._current_frames()[threading.main_thread().ident]
        return frame.f_code.co_name in ("result", "rounds", "simulate") and frame.f_lasti
    while not (place := is_in_core()) or time.sleep(0.05) or is_in_core() != place:
        time.sleep(0.01)
    print("waiting", flush=True)

signal.signal(signal.SIGINT, signal.default_int_handler)
with ringsum.Server("state") as server:
    paths = server.enroll("c", count=3)
    threading.Thread(target=watch, daemon=True).start()
    try:
        {}
    except KeyboardInterrupt:
        print("interrupted")
"""


@pytest.mark.parametrize("call", WAITS)
def test_a_call_releases_the_gil_and_answers_ctrl_c(call, tmp_path):
    with Processes(tmp_path) as processes:
        program = processes.start(
            "program", sys.executable, "-c", PROGRAM.format(WAITS[call])
        )
        processes.wait_for("the call", lambda: "waiting" in processes.log("program"))
        program.send_signal(signal.SIGINT)
        assert program.wait(PATIENCE) == 0
        assert processes.log("program") == "waiting\ninterrupted\n"
    if call == "operator":
        with ringsum.Server(tmp_path / "state") as server:
            assert server.status().phase == "aborted"


FORKING = """
import os, ringsum

def start():
    server = ringsum.Server("state")
    trustee_key = ringsum.Trustee.key_of("trustee")
    (pinned,) = ringsum.provision("b", server_key=server.key, trustees=trustee_key, dir="fleet")
    trustee = ringsum.Trustee("trustee", server_key=server.key, members="fleet/members.txt")
    (plain,) = server.enroll("a")
    return [server, trustee, *(ringsum.Client(server.address, p) for p in (plain, pinned))]

parties = start()
(wait, go), (heard, say) = os.pipe(), os.pipe()
if os.fork() == 0:
    os.close(go)
    parties[2].close()
    os.write(say, b"!")
    os.read(wait, 1)
    os._exit(0)
os.read(heard, 1)
try:
    ringsum.Client(parties[0].address, "a.credential")
except (OSError, ValueError):
    print("the child has not unlocked it")
for party in parties:
    party.close()
for party in start():
    party.close()
print("the child does not hold it")
"""


def test_close_unlocks_although_a_forked_child_lives(tmp_path):
    printed = subprocess.check_output(
        [sys.executable, "-c", FORKING], cwd=tmp_path, text=True, timeout=PATIENCE
    )
    assert printed == "the child has not unlocked it\nthe child does not hold it\n"
