"""A core problem as one stage of a run."""

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.solvers.loop import iterate
from napari_stnltv.core.solvers.problem import Problem
from napari_stnltv.pipeline.request.progress import Progress, Steps


def solve_steps(
    stage: str, problem: Problem, max_iter: int, tol: float = 0.0, solver: str = "pdhg"
) -> Steps[Array]:
    image = problem.start
    for image, step in iterate(problem, solver, tol, max_iter):
        # A run that may stop early is usually done long before `max_iter`.
        expected = min(max_iter, step.iteration + 30) if tol else max_iter
        yield Progress(stage, step.iteration / expected, step.change, image.copy)
    return image
