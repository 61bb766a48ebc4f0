"""Five clients train on scikit-learn's digits, and the server sees only their mean."""

from concurrent.futures import ThreadPoolExecutor
from tempfile import TemporaryDirectory

import numpy as np
import ringsum
from sklearn.datasets import load_digits

X, Y = load_digits(return_X_y=True)
TEST, *SHARES = np.split(np.arange(len(Y)), [300, 450, 650, 950, 1350])


def train(w: ringsum.Update, rows: ringsum.Update) -> ringsum.Update:
    for _ in range(10):  # softmax regression, by gradient descent
        odds = np.exp(X[rows] @ w)
        error = odds / odds.sum(axis=1, keepdims=True) - np.eye(10)[Y[rows]]
        w = w - 0.005 * X[rows].T @ error / len(rows)
    return w


def take_part(client: ringsum.Client, rows: ringsum.Update) -> None:
    with client:
        for round in client.rounds(20):
            round.submit(train(round.model, rows), weight=len(rows))


with TemporaryDirectory() as home, ringsum.Server(f"{home}/state") as server:
    pool = ThreadPoolExecutor(5)
    for path, rows in zip(server.enroll("client", count=5, dir=home), SHARES):
        pool.submit(take_part, ringsum.Client(server.address, path), rows)
    model = np.zeros((64, 10))
    for result in server.rounds(20, model, max_weight=500):
        plain = np.average([train(model, s) for s in SHARES], 0, list(map(len, SHARES)))
        model = result.mean
        assert np.abs(model - plain).max() <= result.error_bound
        accuracy = np.mean((X[TEST] @ model).argmax(axis=1) == Y[TEST])
        print(f"round {result.round}: {accuracy:.1%} right, as with plaintext FedAvg")
    pool.shutdown()  # the clients fetch the last result
