"""A run to a given accuracy whose equation chooses its discretisation in advance."""

from dataclasses import replace

from polydg_mpi.accuracy.plan import Plan
from polydg_mpi.api.preparation import Job
from polydg_mpi.mesh.gridding import cut_grid, is_grid
from polydg_mpi.mesh.model import AnyMesh
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.model import Model


def plan_of(job: Job, part: Part, model: Model, monitor: Monitor) -> Plan:
    """The job's loader must keep its mesh. Collective."""
    with monitor.phase("estimate"):
        on_grid = part.comm.on_root(lambda: not job.settings.npoly and is_grid(job.load_mesh(monitor)))
        plan: Plan = model.extension.plan(part, model, job.settings, on_grid)
    return plan


def planned(job: Job, plan: Plan, monitor: Monitor) -> Job:
    """The job with the plan's mesh, degree and steps, and with frames at the times that its own step gave."""
    assert job.settings.time is not None

    def load_mesh(told: Monitor) -> AnyMesh:
        return cut_grid(job.load_mesh(told), plan.cuts) if plan.cuts else job.load_mesh(told)

    time, output = replace(job.settings.time, step=plan.step, scheme=plan.scheme), job.output
    time = replace(time, step=time.actual_step)
    if output.every:
        output = replace(output, every=None, interval=output.every * job.settings.time.actual_step)
    cuts = f", cells cut into {' × '.join(map(str, plan.cuts))}" * bool(plan.cuts)
    refined = ", finer elements" * bool(plan.history.tables)
    monitor.info(f"For the accuracy: degree {plan.degree}{cuts}{refined}, and {time.scheme} steps of {time.step:.4g}")
    if plan.obstacle:
        monitor.info(f"That will not reach it: {plan.obstacle}")
    settings = replace(job.settings, degree=plan.degree, time=time)
    return replace(job, load_mesh=load_mesh, settings=settings, output=output, plan=plan)
