"""A reward in dollars: minus what the hour costs."""

from dataclasses import dataclass

from pydantic import Field

from lsoc_env.base.settings import Settings
from lsoc_env.model.core_part import CorePart


class DollarSettings(Settings):
    """Each kind of source has its own prices."""

    payment_per_kwh: float = Field(default=1, ge=0)  # that a customer sheds
    lost_per_kwh: float = Field(default=12, ge=0)
    per_failure: float = Field(default=30_000, ge=0)
    # From version 1 on. Left out of the repr, which digests in stored files cover.
    owed_per_kwh: float = Field(default=1, ge=0, repr=False)


@dataclass(frozen=True)
class Dollars(CorePart):
    settings: DollarSettings

    def prices(self) -> dict[str, tuple[str, float]]:
        return {
            "shed_kwh": ("payments", self.settings.payment_per_kwh),
            "feeders_failed": ("failures", self.settings.per_failure),
            "lost_kwh": ("lost_load", self.settings.lost_per_kwh),
        }
