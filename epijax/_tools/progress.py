"""The one progress bar."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

_QUIET_SECONDS = 2.0


@contextlib.contextmanager
def progress_bar(wanted: bool | None, label: str, **options: Any) -> Iterator[Any]:
    """A tqdm bar, or `None`. Unless the user decides, it shows in a terminal or a notebook, after a while."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (is_watched if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    discreet = {} if wanted else {"delay": _QUIET_SECONDS, "leave": False}
    with tqdm(desc=label, **options, **discreet) as bar:
        yield bar
