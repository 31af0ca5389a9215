"""The one clock: what span a row covers, and when a dated value becomes known.

`labels` turns any type of date into pandas' own, and `spans` tells what a row stands for. `known`
gives each row the values that were known by then: rates, forecasts, membership, costs and bounds.
`compounding` gives it the returns that were earned during it: benchmarks and factors.
"""
