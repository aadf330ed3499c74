"""The paper's claims and ours, as tests of each experiment's summary.csv."""

import csv
import math
from collections.abc import Callable, Iterable
from pathlib import Path

from experiments.studies.config import PAPER_EXPERIMENTS

PAPERS = ("rh", "cfa", "vfa")


class Summary:
    """One experiment's summary.csv."""

    def __init__(self, rows: Iterable[dict[str, str]]) -> None:
        self._rows: dict[tuple[str, str, str], dict[str, str]] = {}
        for row in rows:
            key = row["protocol"], row["case"], row["policy"]
            if self._rows.setdefault(key, row) != row:
                raise ValueError(f"two rows are for {key}")

    def get(self, policy: str, case: str, column: str = "F", protocol: str = "plan") -> float:
        if not math.isfinite(value := float(self._rows[protocol, case, policy][column])):
            raise ValueError(f"{column} is {value} for {protocol, case, policy}")
        return value

    def near(self, column: str, points: float, *policies: str) -> bool:
        differences = (
            self.get(p, "average", column) - self.get(p, "average", f"paper_{column}")
            for p in policies
        )
        return all(abs(difference) <= points for difference in differences)

    def leads(self, one: str, others: Iterable[str], case: str, protocol: str = "plan") -> bool:
        """Whether its F is at least each of theirs."""
        f = self.get(one, case, "F", protocol)
        return all(f >= self.get(other, case, "F", protocol) for other in others)


CLAIMS: dict[str, Callable[[Summary], bool]] = {
    "Average % CURT of Base and RH within 1.5 of the paper's": lambda s: s.near(
        "curt_pct", 1.5, "base", "rh"
    ),
    "Average % TRANSF of Base and RH within 3": lambda s: s.near(
        "transf_over_pct", 3, "base", "rh"
    ),
    "Average F of RH within 3": lambda s: s.near("F", 3, "rh"),
    "Average: RH, CFA and VFA beat Base": lambda s: all(s.get(p, "average") > 100 for p in PAPERS),
    "Average: VFA ≥ CFA": lambda s: s.leads("vfa", ["cfa"], "average"),
    "Average: CFA ≥ RH": lambda s: s.leads("cfa", ["rh"], "average"),
    "Worst: Base beats RH": lambda s: s.get("rh", "worst") < 100,
    "Worst: Base beats VFA": lambda s: s.get("vfa", "worst") < 100,
    "Worst: VFA ≥ CFA": lambda s: s.leads("vfa", ["cfa"], "worst"),
    "Worst: CFA ≥ RH": lambda s: s.leads("cfa", ["rh"], "worst"),
    "SLA, closed loop: average F ≥ RH, CFA and VFA": lambda s: s.leads(
        "sla", PAPERS, "average", "closed-loop"
    ),
    "SLA, closed loop: worst F ≥ RH, CFA and VFA": lambda s: s.leads(
        "sla", PAPERS, "worst", "closed-loop"
    ),
    "SLA, closed loop: worst F ≥ 100": lambda s: s.leads("sla", ["base"], "worst", "closed-loop"),
    "SLA, closed loop: closes 95% of the average gap": lambda s: (
        s.get("sla", "average", "gap_closed", "closed-loop") >= 0.95
    ),
    "SLA, plan: worst F ≥ 98 and average F ≥ 104": lambda s: (
        s.get("sla", "worst") >= 98 and s.get("sla", "average") >= 104
    ),
    "SLA, plan: average F ≥ VFA": lambda s: s.leads("sla", ["vfa"], "average"),
}


def claims_table(folders: list[Path]) -> str:
    def read(path: Path) -> Summary:
        with path.open(encoding="utf-8") as file:
            return Summary(csv.DictReader(file, restval=""))

    columns = [
        [read(folder / name / "summary.csv") for folder in folders] for name in PAPER_EXPERIMENTS
    ]
    rows = [
        [f"Claim, on so many of {len(folders)} grid seeds", *PAPER_EXPERIMENTS],
        ["---", *["--:"] * len(columns)],
    ]
    for claim, holds in CLAIMS.items():
        rows.append([claim, *(str(sum(map(holds, seeds))) for seeds in columns)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
