"""The linear program of Event's look-ahead, with a file for each family of constraints.

    formulation   the objective's start, and each load's balance, in which all families meet
    curtailment   the contracts hour by hour, with budgets and rebound
    intervals     the contracts in the quicker form that `mpc` and `sla` use by default
    vehicles, solar, batteries, generators
    switching     what makes a unit run at full power or not at all
    resources     puts the above together, and reads an action from a solution
    flows         the edges' flows, and the costs that follow from them directly
    heat          transformers' oil, hot spots and lost load

The program is a maximisation. In the docstrings t is the hour, from 0 for now to T − 1, and [x]⁺ is
max(x, 0). A step lasts an hour, so kW and kWh add up directly. A formula's symbols are the names in
the code beside it, and it holds for each unit, whose index is left out.

An array of variables or of rows holds their numbers in the `Program`, and −1 where there is none. A
variable that does not exist counts as 0. The program is written with these:

    variables(shape, lower, upper)      new variables within these bounds
    rows(shape, lower, upper)           new, empty rows lower ≤ … ≤ upper
    variables_at(mask, lower, upper)    variables only where the mask holds
    rows_at(mask, lower, upper)         rows only where the mask holds
    add(rows, variables, coefficients)  row += coefficient · variable; the default coefficient is 1
    require(where, terms, lower, upper) new rows with these terms, each (variables, coefficients)
    reward(variables, coefficients)     objective += Σ coefficient · variable
    define(variables, rows)             these rows only give the variables' values; for speed
    offset                              the objective's constant term

The arguments of `add` broadcast, which is how most sums are written: rows (hours, units) and
variables (levels, hours, units) give each row its sum over the levels. A formula's constants are
gathered in its row's bounds.

`prices.*` are the fields of `Prices` in `lsoc_env/valuation/prices.py`, and `terminal.*` those of
`TerminalValues` in `policies/event/terminal_values.py`. `idle`, `tie` and `owed_price` belong to
the `Formulation`.
"""
