"""Python beside the command and an emulated board. `cargo xtask python` builds those."""

import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import ringsum
from processes import PATIENCE, Processes
from sklearn.datasets import load_digits


def built(variable):
    assert variable in os.environ, "run this test through `cargo xtask python`"
    return Path(os.environ[variable])


def submit(server, credential, update):
    with ringsum.Client(server.address, credential) as client:
        for round in client.rounds(1):
            return round.submit(update)


@pytest.fixture
def server(tmp_path):
    with ringsum.Server(tmp_path / "state") as server:
        yield server


def test_a_list_of_arrays_shares_a_round_with_an_npz_file(server, tmp_path):
    *paths, other = server.enroll("c", count=3, dir=tmp_path)
    layers = [np.full(2, index / 8, np.float32) for index in range(1, 13)]
    np.savez(tmp_path / "update.npz", *[4 * layer for layer in layers])
    command = [built("RINGSUM_TEST_PROGRAMS") / "ringsum", "client", "update.npz"]
    options = ["--credential", other, "--server", server.address, "--out", "mean.npz"]
    with Processes(tmp_path) as processes, ThreadPoolExecutor() as pool:
        client = processes.start("client", *command, *options)
        for path in paths:
            pool.submit(submit, server, path, layers)
        mean = server.round(like=layers, deadline=PATIENCE).mean
        assert client.wait(PATIENCE) == 0
    np.testing.assert_allclose(mean, 2 * np.array(layers), atol=1e-5)
    with np.load(tmp_path / "mean.npz") as saved:
        np.testing.assert_array_equal(list(saved.values()), mean)


def test_python_clients_share_a_round_with_a_board(server, tmp_path):
    programs = built("RINGSUM_TEST_PROGRAMS")
    *paths, credential = server.enroll(["a", "b", "board"], dir=tmp_path)
    subprocess.check_call(
        [programs / "rig", "samples", "0", "6", tmp_path / "samples.bin"]
    )
    qemu = [
        "qemu-system-arm",
        "-machine",
        "microbit",
        "-display",
        "none",
        "-semihosting",
    ]
    qemu += ["-serial", "pty", "-kernel", built("RINGSUM_TEST_BOARD")]
    qemu += ["-device", f"loader,file={credential.name},addr=0x30000"]
    qemu += ["-device", "loader,file=samples.bin,addr=0x31000"]
    model = np.zeros((10, 65), np.float32)
    with Processes(tmp_path) as processes, ThreadPoolExecutor() as pool:
        processes.start("qemu", *qemu)
        pty = processes.wait_for(
            "a pty", lambda: re.search(r"(/dev/\S+) ", processes.log("qemu"))
        )
        processes.start(
            "bridge", programs / "ringsum", "bridge", pty[1], "--server", server.address
        )

        def boards_update(updates):
            clients = [
                pool.submit(submit, server, *each) for each in zip(paths, updates)
            ]
            result = server.round(model, bits=14, deadline=PATIENCE)
            assert result.roster == ["a", "b", "board"]
            for client in clients:
                np.testing.assert_array_equal(client.result().mean, result.mean)
            return 3 * result.mean - sum(updates), 3 * result.error_bound

        # From one model the board trains the same update, whatever the others send.
        first, _ = boards_update([model, model])
        second, bound = boards_update(
            np.random.default_rng(0).uniform(-8, 8, (2, 10, 65))
        )
    assert np.abs(first - second).max() <= bound < 0.01
    pixels, labels = load_digits(return_X_y=True)
    scores = pixels / 16 @ first[:, :64].T + first[:, 64]
    assert np.mean(scores.argmax(axis=1) == labels) > 0.7
