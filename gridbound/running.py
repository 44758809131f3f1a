"""What every problem's `solve` shares: running the engine, and recording how its bounds moved."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from bnb import Clock, Outcome, Progress
from bnb.clock import Stop
from gridbound.results import Sample

MAX_SAMPLES = 400
GRACE_SECONDS = 1.0


def finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


class History:
    """An observer. It keeps every new plan, and thins the moves of the bound as they grow many."""

    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self._spacing = 0.0

    def __call__(self, now: Progress) -> None:
        sample = Sample(now.seconds, now.nodes, finite(now.objective), finite(now.bound))
        last = self.samples[-1] if self.samples else None
        due = last is None or (sample.bound != last.bound and now.seconds - last.seconds >= self._spacing)
        if due or (last and sample.objective != last.objective):
            self.samples.append(sample)
        if len(self.samples) > MAX_SAMPLES:
            old = self.samples
            self.samples = [s for i, s in enumerate(old) if i % 2 == 0 or s.objective != old[i - 1].objective]
            self._spacing = 2 * now.seconds / MAX_SAMPLES

    def ending_with(self, outcome: Outcome) -> tuple[Sample, ...]:
        return (*self.samples, Sample(outcome.seconds, outcome.nodes, finite(outcome.objective), finite(outcome.bound)))


def headline(outcome: Outcome) -> dict[str, Any]:
    """The fields that every result takes from the engine."""
    figures = {name: finite(getattr(outcome, name)) for name in ("objective", "bound", "gap")}
    return figures | {"status": outcome.status, "nodes": outcome.nodes, "policy_cuts": outcome.policy_cuts}


@contextmanager
def afterwards(clock: Clock, share: float = 1.0) -> Iterator[None]:
    """Work that describes a result. It gets a moment even when time is up, and is abandoned when that has passed."""
    limit, interrupted = clock.time_limit, clock.interrupted
    clock.time_limit = clock.elapsed + max(clock.remaining, share * GRACE_SECONDS)
    clock.interrupted = False
    try:
        with suppress(Stop):
            yield
    finally:
        clock.time_limit, clock.interrupted = limit, interrupted or clock.interrupted
