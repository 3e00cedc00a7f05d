"""Laplace's approximation and adaptive quadrature for one grouping factor, with their gradient.

The factor's levels are the clusters, and each is integrated out on its own. A cluster's q random effects are Lambda u,
where u is standard normal. Its row i has their design z_i and the negative log-likelihood l_i. With s_i = Lambda'z_i, u
moves the row's predictor by s_i'u. The *mode* m minimises h(u) = sum l_i + |u|^2 / 2. In H = I + sum W_i s_i s_i', W_i
is the curvature of l_i in the predictor, or its expectation. Over nodes t_k with weights o_k (for Laplace, one node at
0), and with u_k = m + t_k / sqrt(H), the cluster's *term* is

    log det H / 2 - log sum o_k exp(t_k^2 / 2 - h(u_k)).

F, which is half the deviance, is the sum of the terms times the clusters' weights.

This file takes the clusters through the steps, a *run* of them at a time. `runs` chooses a run, `cluster_modes` finds
its modes, `cluster_integrals` its terms, and `cluster_gradient` their gradient. `arguments` describes what the kernel
takes and returns. The working array `work` has a column for each of the run's rows and a *line* for each quantity. It
is filled a *stretch* of neighbouring rows at a time. *Further* inputs are the family's beyond the mean, such as a
dispersion.
"""

import numpy as np

from ...core import Array
from ...kernels.compiled import borrowing_kernel, kernel
from . import cluster_gradient, cluster_integrals, cluster_modes, rows, runs
from .arguments import Batch, Evaluation, Request, Resample, RowData, resample_at, zero_evaluation
from .cluster_gradient import SLOPE_IN_ETA
from .rows import EFFECTS, RowFunctions, Stretch
from .runs import Run, Structure


@kernel
def evaluate(
    functions: RowFunctions, data: RowData, structure: Structure, batch: Batch, request: Request
) -> Evaluation:
    """Return F and its gradient at each point of the request. The batch's `modes` are resamples x clusters x q."""
    n_clusters = len(structure.bounds) - 1
    nodes = structure.nodes
    has_one_node = len(nodes) == 1
    space = runs.new_workspace(structure, functions)
    room = runs.room_for_a_run()
    evaluation = zero_evaluation(request, n_clusters)
    terms = evaluation.terms

    for point, number in enumerate(request.resamples):
        resample = resample_at(batch, request, point)
        weights = resample.weights
        modes = batch.modes[number]
        next_cluster = 0
        while next_cluster < n_clusters:
            run, next_cluster = runs.next_run(structure.bounds, weights, next_cluster, room)
            _gather(data, structure.z, resample, run, space.work)
            has_modes = cluster_modes.find_modes(functions.main, request.roots[point], request.slack, run, modes, space)

            cluster_integrals.factorise_h(run, space)
            cluster_integrals.laplace_terms(run, space, terms, has_one_node=has_one_node)
            if not has_one_node:
                cluster_integrals.evaluate_nodes(functions.main, structure, run, modes, space)
                cluster_integrals.sum_nodes(run, space.node_shares, terms)
                cluster_integrals.average_over_nodes(nodes, run, modes, space)

            cluster_gradient.solve_adjoints(run, space, terms)
            cluster_gradient.add_root_gradient(run, weights, modes, space, evaluation.in_root[point])
            _add_beta_gradient(data.x, run, space.work, evaluation.in_beta[point])
            if functions.n_further > 0:
                line = cluster_gradient.further_slopes(functions, nodes, run, weights, modes, space, terms)
                _add_further_gradient(data, run, space.work, line, functions.n_further, evaluation.in_further[point])

            for cluster in run.members:
                weighted_term = weights[cluster] * terms[cluster] if has_modes else np.nan
                evaluation.values[point] += weighted_term
            _set_next_starts(run, space.steps, modes, has_modes=has_modes)
    return evaluation


@borrowing_kernel
def _gather(data: RowData, z: Array, resample: Resample, run: Run, work: Array) -> None:
    """Fill the working array with a run's rows: their responses, fixed predictors, further inputs and z."""
    sources = run.sources
    bounds = run.stretch_bounds
    for k, source in enumerate(sources):
        stretch = Stretch(source, bounds[k], bounds[k + 1])
        rows.gather(data, resample, stretch, work)
        if len(resample.further) > 0:
            rows.gather_inputs(data, resample.further, stretch, work)
        # Unsigned indices spare Numba from allowing for negative ones.
        first_column = np.uintp(stretch.first)
        first_row = np.uintp(source)
        n_rows = np.uintp(stretch.last - stretch.first)
        for a in range(len(z)):
            for i in range(n_rows):
                work[EFFECTS + a, first_column + i] = z[a, first_row + i]


@borrowing_kernel
def _add_beta_gradient(x: Array, run: Run, work: Array, gradient: Array) -> None:
    """Add a run's part to the gradient in beta."""
    bounds = run.stretch_bounds
    for k, source in enumerate(run.sources):
        stretch = Stretch(source, bounds[k], bounds[k + 1])
        rows.add_slopes(x, stretch, work, SLOPE_IN_ETA, gradient)


@borrowing_kernel
def _add_further_gradient(data: RowData, run: Run, work: Array, line: int, n_further: int, gradient: Array) -> None:
    """Add a run's part to the gradient in the further coefficients. The rows' slopes are in `work` from `line` on."""
    bounds = run.stretch_bounds
    for k, source in enumerate(run.sources):
        stretch = Stretch(source, bounds[k], bounds[k + 1])
        rows.add_input_slopes(data, stretch, work, line, n_further, gradient)


@borrowing_kernel
def _set_next_starts(run: Run, steps: Array, modes: Array, has_modes: bool) -> None:
    """Take the last step to a run's modes, where the next search will start. If this one failed, that starts at 0."""
    for c, cluster in enumerate(run.members):
        for a in range(modes.shape[1]):
            if has_modes:
                modes[cluster, a] += steps[c, a]
            else:
                modes[cluster, a] = 0.0
