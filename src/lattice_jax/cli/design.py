"""The design command."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

import lattice_jax as lj
from lattice_jax.cli.progress import status
from lattice_jax.cli.run import NOT_MET, Report, Resume, Run, command, table, zone_text
from lattice_jax.cli.statics import stability_lines
from lattice_jax.files.output import as_arrays, as_table, as_text

if TYPE_CHECKING:
    from lattice_jax.design.goals import Outcome


def _verdict(outcome: "Outcome") -> str:
    if outcome.met:
        return "" if outcome.goal.startswith(("maximize", "minimize")) else "met"
    if math.isinf(outcome.miss):
        return "NOT MET: this design has no such band or load"
    return "NOT MET: off by " + (
        f"{outcome.miss:.4g} degrees"
        if outcome.unit == "degrees"
        else f"{100 * outcome.miss:.3g} %"
    )


@command
def design(
    run: Run,
    starts: Annotated[int, typer.Option(help="Starts per round.")] = 8,
    steps: Annotated[int, typer.Option(help="Optimizer steps per round.")] = 60,
    rounds: Annotated[int, typer.Option(help="Most rounds of fresh starts.")] = 4,
    seed: Annotated[int, typer.Option(help="Seed of the starts.")] = 0,
    grid: Annotated[
        int | None,
        typer.Option(help="Zone grid of the search: 24, or 8 in space; the check's is finer."),
    ] = None,
    resume: Resume = False,
) -> Report:
    """Find parameters that meet the goals of the file's design table."""
    from lattice_jax.design.search import design_grids

    cell = run.cell
    problem, dimension = lj.design_problem(cell), len(cell.lattice.basis)
    grid, fine = design_grids(cell.lattice, grid, grid and (4 if dimension == 2 else 3) * grid)
    with status("design: compiling (Ctrl-C keeps the best so far)") as show:
        result = lj.optimize(
            *problem,
            starts=starts,
            steps=steps,
            rounds=rounds,
            seed=seed,
            grid=grid,
            verify_grid=fine,
            journal=run.journal(resume),
            progress=lambda stage, step, least: show(
                f"design: step {step} ({stage}), least violation {least:.2e}"
            ),
        )
    found, history = cell.at(result.parameters), result.history
    found.lattice  # noqa: B018  (read as a user would read design.toml, for its warnings)
    varied = [
        [name, cell.parameters[name], found.parameters[name], f"{b[0]:g} to {b[1]:g}"]
        for name, b in problem.bounds.items()
        if b
    ]
    summary = [
        ("Interrupted. " if result.interrupted else "")
        + ("Design met." if result.met else "Design not met; this is the best found."),
        "",
        *table(["parameter", "start", "found", "bounds"], varied),
        "",
        *table(["goal", "value", ""], [[o.goal, o.value, _verdict(o)] for o in result.outcomes]),
        f"\nChecked on a {zone_text(fine, dimension)} zone:",
        *stability_lines(result.verified),
    ]
    if result.deformed:
        rows = [[o.goal, o.value, _verdict(o)] for o in result.deformed_outcomes]
        summary += ["\nThat is with frozen geometry. As the cell deforms:"]
        summary += [*stability_lines(result.deformed), *table(["goal", "value", ""], rows)]
    data = {
        "met": result.met,
        "parameters": found.parameters,
        "verified": result.verified.to_dict(),
        "requirements": result.outcomes,
        "interrupted": result.interrupted,
        "evaluations": len(history.step),
    }
    if result.deformed:
        data["deformed"] = result.deformed.to_dict() | {"requirements": result.deformed_outcomes}
    steps_taken = ([*row[:-1], *row[-1]] for row in zip(*history[:6], strict=True))
    files = {
        "design.toml": as_text(found.to_toml()),
        "history.npz": as_arrays(**history._asdict()),
        "history.csv": as_table([*history._fields[:5], *history.names], steps_taken),
    }
    notes = [
        *result.notes,
        *(f"{o.goal}: {_verdict(o)}" for o in result.outcomes if run.json and not o.met),
    ]
    figures = {"design": lambda: lj.plot.design_summary(cell.lattice, result, fine)}
    return Report(
        data,
        summary,
        figures,
        files,
        notes,
        0 if result.met else NOT_MET,
        unfinished=result.interrupted,
    )
