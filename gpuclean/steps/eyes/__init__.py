"""Subtracts blinks and eye movements, as any `Method` estimates them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from gpuclean.io.changes import Changes
from gpuclean.methods.base import Method
from gpuclean.methods.settings import resolve_optional
from gpuclean.steps.eyes.jobs import Planner
from gpuclean.steps.eyes.subtracted import WithoutEyes
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import Run, Step


@dataclass(frozen=True)
class Eyes(Step):
    """Subtracts the `method`'s artifact. This step runs by default, and so has no `options`."""

    method: Method

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        method = resolve_optional(options.get("method"))
        return None if method is None else cls(method)

    def check_rate(self, sfreq: float) -> None:
        self.method.check_rate(sfreq)

    def apply(self, source: Signal, run: Run) -> Signal:
        run.observed = source.group
        return WithoutEyes(source, Planner(self.method, source, run), run)

    def fit(self, source: Signal, run: Run) -> Any:
        """Return the one fit that every item and stretch gives, or None if there is none."""
        return Planner(self.method, source, run).fit_of_all()

    def stored(self) -> dict[str, Any]:
        return {}  # A method has a stored form of its own.

    def describe(self, changes: Changes | None) -> str:
        method = self.method
        details = [f"revision {method.revision}"]
        if method.model_digest:
            details.append(f"model {method.model_digest}")
        details += [f"{key}={value}" for key, value in asdict(method).items()]
        return (
            f"Blinks and eye movements were subtracted with the {method.name} method "
            f"({', '.join(details)})."
        )
