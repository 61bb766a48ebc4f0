"""A real SuperLink and SuperNodes, on loopback."""

import json
import os
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
from processes import Processes, free_port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_an_app_survives_a_supernode_that_is_killed_in_mid_round(tmp_path, monkeypatch):
    # Flower starts its own programs by name.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("FLWR_HOME", str(tmp_path))
    port = free_port()
    link, loopback = (
        f"127.0.0.1:{port}",
        ["--insecure", "--host", "127.0.0.1", "--port"],
    )
    # Flower's default connections are its cloud and its simulation engine.
    (tmp_path / "config.toml").write_text(
        f'[superlink]\ndefault = "test"\n[superlink.test]\naddress = "{link}"\ninsecure = true\n'
    )
    with Processes(tmp_path) as processes:
        processes.start("link", "flower-superlink", *loopback, port)
        processes.wait_for("the SuperLink", lambda: is_listening(port))
        ports = set()
        while len(ports) < 4:
            ports.add(free_port())
        for node, own in enumerate(ports):
            options = ["--superlink", link, "--node-config", f"partition-id={node}"]
            home = str(tmp_path / f"node-{node}")
            command = ["flower-supernode", *loopback, own, *options]
            processes.start(f"node-{node}", *command, FLWR_HOME=home)
        app, config = Path(__file__).with_name("flower_app"), f'directory="{tmp_path}"'
        run = processes.start(
            "run", "flwr", "run", app, "test", "--stream", "-c", config
        )

        def has_written(name):
            return lambda: (tmp_path / name).exists() or run.poll() is not None

        processes.wait_for("node 0 to train", has_written("training"))
        processes.kill("node-0")
        processes.wait_for("the result", has_written("result.json"))

    result, expected = json.loads((tmp_path / "result.json").read_text()), 3210 / 1110
    assert result["loss"] == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(
        result["mean"], np.linspace(-1, 1, 1000) * expected, atol=5e-6
    )
