"""Internal: fingerprints, learners and the methods that combine them.

| module | job |
|---|---|
| `protocol`, `outcomes` | What the engine knows of a model, and how the work on a resample can end. |
| `wrappers`, `pilot`, `convergence` | What models build their problems with. |
| `methods`, `run` | The values of `method=`, and a bootstrap in progress. |
| `taylor`, `data_fingerprints`, `guesses` | Fingerprints. |
| `learning`, `lssvm`, `regressors` | The learner. |
| `verified`, `error_bounds`, `settling`, `distrust` | Verifying its predictions. |
| `surrogate/` | Predicting from calls of the objective that all the resamples share. |
| `published/` | The methods of the paper, as it gives them. |
| `workers`, `remote`, `journal`, `proof` | Parallel work, and taking it up again from a checkpoint. |
| `columns` | Quantiles and moments of replicates. |
"""
