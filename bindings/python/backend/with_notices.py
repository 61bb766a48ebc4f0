"""Maturin's build backend, which first writes the notices of the crates that the wheel links."""

import functools
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import maturin

PACKAGE = Path(__file__).parents[1]
NOTICES = PACKAGE / "LICENSE-THIRD-PARTY"


def _with_notices(hook: Callable[..., str]) -> Callable[..., str]:
    @functools.wraps(hook)
    def build(*args: Any, **kwargs: Any) -> str:
        # A source distribution has its notices already, and no task to write them.
        if not (PACKAGE / "../../xtask").is_dir():
            return hook(*args, **kwargs)
        task = ["cargo", "xtask", "notices", "ringsum-python"]
        NOTICES.write_bytes(subprocess.check_output(task, cwd=PACKAGE))
        try:
            return hook(*args, **kwargs)
        finally:
            NOTICES.unlink()

    return build


build_wheel = _with_notices(maturin.build_wheel)
build_editable = _with_notices(maturin.build_editable)
build_sdist = _with_notices(maturin.build_sdist)
prepare_metadata_for_build_wheel = _with_notices(
    maturin.prepare_metadata_for_build_wheel
)
prepare_metadata_for_build_editable = prepare_metadata_for_build_wheel
get_requires_for_build_wheel = maturin.get_requires_for_build_wheel
get_requires_for_build_editable = maturin.get_requires_for_build_editable
get_requires_for_build_sdist = maturin.get_requires_for_build_sdist
