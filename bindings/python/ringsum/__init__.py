"""Private averaging of model updates: nobody, the server included, sees one client's update.

`simulate` runs a whole round in this process. `Server`, `Operator` and `Client` are the parts of a
real one, and work with the `ringsum` command and with devices. `ringsum.flower` is for Flower apps.
"""

from ._arrays import Update
from ._client import Client, Round
from ._native import VERSION as __version__
from ._native import RoundError
from ._operator import Operator, Server
from ._reports import Report, Result, RingsumWarning
from ._simulation import plan, simulate
from ._trustee import Trustee, provision

__all__ = [
    "Client",
    "Operator",
    "Report",
    "Result",
    "RingsumWarning",
    "Round",
    "RoundError",
    "Server",
    "Trustee",
    "Update",
    "__version__",
    "plan",
    "provision",
    "simulate",
]
