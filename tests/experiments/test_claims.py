import pytest

from experiments.studies.claims import CLAIMS, Summary
from experiments.studies.published import paper_rows
from experiments.studies.study import TABLE_COLUMNS


def test_the_papers_own_tables_bear_out_its_claims_and_others_do_not():
    rows = [
        row | {"protocol": "plan"} | {f"paper_{name}": row[name] for name in TABLE_COLUMNS}
        for row in paper_rows().values()
        if row["experiment"] == "exp1"
    ]
    claims = [holds for claim, holds in CLAIMS.items() if "SLA" not in claim]
    assert all(holds(Summary(rows)) for holds in claims)
    mirrored = [row | {name: 200 - float(row[name]) for name in TABLE_COLUMNS} for row in rows]
    assert not any(holds(Summary(mirrored)) for holds in claims)


def test_no_claim_rests_on_a_figure_that_is_absent_or_given_twice():
    row = {"protocol": "plan", "case": "worst", "policy": "rh", "F": "nan"}
    with pytest.raises(ValueError, match="F is nan"):
        CLAIMS["Worst: Base beats RH"](Summary([row]))
    with pytest.raises(ValueError, match="two rows"):
        Summary([row | {"F": "99"}, row | {"F": "101"}])
