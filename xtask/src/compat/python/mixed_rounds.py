"""This version's server and trustee, with the other version's operator and clients."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import other_version
import ringsum

MODEL = {"weight": np.full((30, 100), 2, np.float32), "steps": np.array(100)}
WEIGHTS = [5, 700, 42, 1]
RATE = 0.25


def train(model: Any, rate: float, client: int) -> dict[str, Any]:
    change = rate * np.random.default_rng(client).uniform(-1, 1, (30, 100))
    weight = (model["weight"] + change).astype(np.float32)
    return {"weight": weight, "steps": model["steps"] + 10}


def check(result: Any) -> None:
    clients = range(len(WEIGHTS))
    updates = [train(MODEL, RATE, client)["weight"] for client in clients]
    expected = np.average(updates, 0, WEIGHTS)
    np.testing.assert_allclose(result.mean["weight"], expected, rtol=0, atol=2e-6)
    assert result.mean["steps"] == 110
    assert result.total_weight == sum(WEIGHTS)
    assert abs(result.metrics["loss"] - np.average(clients, 0, WEIGHTS)) < 1e-6


def take_part(address: str, credential: Path, index: int) -> None:
    with ringsum.Client(address, credential) as client:
        round = next(client.rounds(1))
        update = train(round.model, round.config["rate"], index)
        check(round.submit(update, weight=WEIGHTS[index], metrics={"loss": index}))


def run_round(state: str, address: str, credentials: list[Path], policy: Any) -> None:
    with ThreadPoolExecutor(len(credentials)) as pool:
        operator = ringsum.Operator(state)
        operator.open(
            MODEL,
            policy=policy,
            deltas=True,
            clip={"*": 8, "weight": 0.5},
            config={"rate": RATE},
            metrics=["loss"],
            max_weight=1000,
            deadline=120,
        )
        clients = [
            pool.submit(take_part, address, credential, index)
            for index, credential in enumerate(credentials)
        ]
        check(operator.result())
        for client in clients:
            client.result()


def main() -> None:
    with other_version.start() as other:
        with ringsum.Server("plain") as server:
            paths = server.enroll("c", count=len(WEIGHTS))
            other.submit(
                run_round, "plain", server.address, paths, "resilient"
            ).result()

        server_key = ringsum.Server.key_of("pinned")
        key = ringsum.Trustee.key_of("trustee")
        paths = ringsum.provision(
            "d", count=len(WEIGHTS), server_key=server_key, trustees=key, dir="."
        )
        members = "members.txt"
        with (
            ringsum.Trustee(
                "trustee", server_key=server_key, members=members
            ) as trustee,
            ringsum.Server("pinned", trustees={key: trustee.address}) as server,
        ):
            server.enroll(members=members)
            other.submit(run_round, "pinned", server.address, paths, "trustee").result()


if __name__ == "__main__":
    main()
