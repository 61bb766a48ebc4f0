"""Private averaging for Flower apps. It needs `pip install "ringsum[flower]"`.

```python
app = ClientApp(mods=[ringsum_mod])             # on the nodes
strategy = RingsumStrategy(FedAvg())            # on the server
```
"""

from importlib.util import find_spec

if find_spec("flwr") is None:
    raise ModuleNotFoundError(
        'ringsum.flower needs Flower: pip install "ringsum[flower]"', name="flwr"
    )

from ._mod import RingsumMod, ringsum_mod
from ._strategy import RingsumStrategy
from ._workflow import RingsumWorkflow

__all__ = ["RingsumMod", "RingsumStrategy", "RingsumWorkflow", "ringsum_mod"]
