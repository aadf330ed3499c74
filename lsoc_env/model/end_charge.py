"""The charge for what is owed when an episode ends, so that nothing can be put off for free."""

from dataclasses import dataclass

from lsoc_env.model.core_part import CorePart
from lsoc_env.model.part import Hour


@dataclass(frozen=True)
class EndCharge(CorePart):
    """In the last hour, once the sources have acted:

    owed_at_end_kwh = Σ rebound due + Σ vehicles' energy put off
                      + Σ [first charge − charge]⁺ · kwh / η     over the batteries
    """

    tallies = ("owed_at_end_kwh",)
    last_hour: int
    usd_per_kwh: float

    def prices(self) -> dict[str, tuple[str, float]]:
        return {"owed_at_end_kwh": ("owed_at_end", self.usd_per_kwh)}

    def end_hour(self, hour: Hour) -> None:
        if self.last_hour in hour.index.tolist():
            owed_kwh = sum(part.owed_kwh(hour).sum(1) for part in hour.core.problem.parts)
            hour.tally["owed_at_end_kwh"][:] = owed_kwh * (hour.index == self.last_hour)
