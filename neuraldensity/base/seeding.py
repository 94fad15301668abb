"""Named random streams: a step's draws depend on the seed and its name, never on what ran before it."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def seeded(*name: object) -> Iterator[None]:
    """Draw from the stream called `name`, then give the caller's random state back."""
    digest = hashlib.sha256(repr(name).encode()).digest()
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        torch.manual_seed(int.from_bytes(digest[:7]))
        yield
