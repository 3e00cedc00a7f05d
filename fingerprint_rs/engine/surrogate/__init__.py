"""Internal: a surrogate of each resample's objective, learnt from calls that serve every resample.

If an objective is a sum over units, one call on the original data gives every resample's value at that point. So a few
hundred calls are made, each resample's values are interpolated, and the interpolant is minimised.

| module | job |
|---|---|
| `sums` | What a model tells of its objective. |
| `design`, `budget` | Where to call it, and how often. |
| `axes`, `interpolation`, `tuning` | The interpolants, and the coordinates that suit them. |
| `search`, `doubt`, `minima` | Their minima, and how far those may be from the true optima. |
| `run` | Verifying those predictions by refits. |
"""
