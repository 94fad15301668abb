"""The commands import torch and its like late, so that a mistyped setting is answered at once."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from neuraldensity.base.garbage import without_collections


@contextmanager
def heavy_imports() -> Iterator[None]:
    """Collections would take a fifth of the time of these imports, and later ones would walk through all they made."""
    with without_collections():
        try:
            yield
        finally:
            gc.freeze()
