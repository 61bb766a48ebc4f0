"""A process that imports the other version of the package, whose place is the program's argument."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import ringsum


def version() -> str:
    return str(ringsum.__version__)


def start() -> ProcessPoolExecutor:
    # A process that is spawned gets this path, and imports everything anew.
    sys.path.insert(0, sys.argv[1])
    other = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    assert other.submit(version).result() != version()
    return other
