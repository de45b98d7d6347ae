"""The kernel k(u) = exp(-|u / h|^θ), its bandwidth h, and the ways to sum it over pairs of rows.

`sums` sets out the notation. Each engine gives the same `Sums` for a batch of draws, and
`statistics/characteristic.py` chooses the fastest that applies:

    FactorizedSums   θ = 2, one outcome, no slopes to refit
    ValueSums        the same, when many rows tie
    RoughSums        the same, to five digits, for simulations
    BinnedSums       θ = 2, one outcome, with slopes refitted in every draw
    MatrixSums       another θ or several outcomes, no slopes, few rows
    FourierSums      θ = 2, several outcomes, many rows
    DirectSums       anything else
"""
