"""What a check of the result reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """A sign that a recording was not cleaned well.

    Attributes
    ----------
    code : str
        Such as "eyes-left", "hum-left" or "not-repaired". The manual's page on findings has all.
    message : str
        What was seen, and what to try.
    channels : tuple of str
        Where it shows most.
    onset, duration : float or None
        A stretch that shows it, in seconds from the first sample of its item.
    item : int
        The epoch that holds that stretch, or 0.
    """

    code: str
    message: str
    channels: tuple[str, ...] = ()
    onset: float | None = None
    duration: float | None = None
    item: int = 0

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class CleaningWarning(UserWarning):
    """How `gpuclean.clean` gives a `Finding`, which is its ``finding``."""

    @property
    def finding(self) -> Finding:
        """The finding."""
        finding: Finding = self.args[0]
        return finding
