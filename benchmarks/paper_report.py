"""Tables and Dolan-Moré performance profiles from the CSV of `benchmarks.paper`."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.problems.supplement import SUPPLEMENT
from benchmarks.solvers import COMPILED, ON_HOST
from benchmarks.variants import ABLATIONS, FAR, PAPER, WEIGHTS

PEERS = [*COMPILED, *ON_HOST]
RIVALS = ["MFRTR λ=0.5", "BTR", "RTR", "FTR"]


def costs(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Problems by solvers, with NaN where unsolved. A count of 0 is taken as 1."""
    values = table[column].where(table.status == "solved").replace(0, 1)
    return table.assign(cost=values).pivot(index="problem", columns="solver", values="cost")


def compare(table: pd.DataFrame, solvers: Iterable[str], base: str, columns: list[str]) -> str:
    """Problems solved, and geometric means of ratios to `base` over those that both solve."""
    solvers = [solver for solver in solvers if solver in set(table.solver)]
    if base not in set(table.solver) or not solvers:
        return "(not measured)"
    summary = {"solved": costs(table, "iterations").count()}
    for column in columns:
        cost = costs(table, column)
        summary[column] = np.exp(np.log(cost.div(cost[base], axis=0)).mean())
    return pd.DataFrame(summary).loc[solvers].to_markdown(floatfmt=".3g")


def print_tables(table: pd.DataFrame) -> None:
    s2mpj, counts = table[~table.problem.isin(SUPPLEMENT)], ["iterations", "gradients"]
    sections = {
        "The paper's variants, against BTR": compare(
            table, PAPER, "BTR", ["iterations", "gradients_asked"]
        ),
        "The S2MPJ problems, against TRU": compare(
            s2mpj, [*PEERS, "all rules"], "GALAHAD TRU", counts
        ),
        "From far starts, against Newton's steps alone": compare(
            table.assign(evaluations=table.gradients + table.products),
            ["TUNED" + FAR, "all rules" + FAR],
            "all rules" + FAR,
            ["iterations", "evaluations"],
        ),
        "Times, against TUNED": compare(table, PEERS, "TUNED", ["warm_s", "first_call_s"]),
        "TUNED without each rule": compare(table, ABLATIONS, "all rules", [*counts, "products"]),
    }
    iterations, values = costs(table, "iterations"), costs(table, "f")
    if {"MFRTR capacity 128", "MFRTR capacity 4", RIVALS[0]} <= set(iterations):
        filled = iterations.fillna(0)
        roomy = filled["MFRTR capacity 128"]
        changed = {
            s: list(filled.index[filled[s] != roomy]) for s in (RIVALS[0], "MFRTR capacity 4")
        }
        full = table[(table.solver == "MFRTR capacity 128") & (table.largest_filter == 128)]
        sections["Counts that differ from capacity 128"] = (
            f"{changed}\n128 filled: {[*full.problem]}"
        )
    if {"TUNED", "GALAHAD TRU"} <= set(iterations):
        ours = table[table.solver == "TUNED"].set_index("problem")
        sections["Unsolved by TUNED"] = ours[ours.status != "solved"].iloc[:, 2:6].to_markdown()
        pair = iterations[["TUNED", "GALAHAD TRU"]]
        worst = (pair["TUNED"] / pair["GALAHAD TRU"]).nlargest(10).index
        sections["The ten worst ratios of iterations"] = pair.loc[worst].to_markdown()
        values = table[table.status == "solved"].pivot(
            index="problem", columns="solver", values="f"
        )
        peers = values[[solver for solver in PEERS[1:] if solver in values]]
        margin = 1e-4 * (1 + values["TUNED"].abs())
        lower = peers.lt(values["TUNED"] - margin, axis=0).sum(axis=1)
        higher = peers.gt(values["TUNED"] + margin, axis=0).sum(axis=1)
        finals = {"TUNED": values["TUNED"], "lowest peer": peers.min(axis=1), "peers lower": lower}
        sections["Where a peer ends lower"] = pd.DataFrame(finals)[lower > 0].to_markdown()
        sections["Problems where a peer ends higher"] = str((higher > 0).sum())
    for title, text in sections.items():
        print(f"\n## {title}\n\n{text}")


def draw_profile(ax: Axes, title: str, cost: pd.DataFrame, widest: float) -> None:
    ratios, factors = cost.div(cost.min(axis=1), axis=0), np.geomspace(1, widest, 500)
    for solver in ratios:
        ax.plot(factors, [(ratios[solver] <= t).mean() for t in factors], label=solver)
    ax.set(title=title, xlabel="factor of the best solver's cost", ylabel="share of problems")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_ylim(top=1)
    ax.legend(loc="lower right", fontsize="small")


def draw_profiles(table: pd.DataFrame, folder: str | Path) -> None:
    pictures = {
        "paper_profiles": [
            [
                ("Figure 1: iterations", WEIGHTS, "iterations"),
                ("Figure 2: gradients", WEIGHTS, "gradients_asked"),
            ],
            [
                ("Figure 3: iterations", RIVALS, "iterations"),
                ("Figure 4: gradients", RIVALS, "gradients_asked"),
            ],
        ],
        "peer_profiles": [[("Iterations", PEERS, "iterations"), ("Gradients", PEERS, "gradients")]],
    }
    for name, grid in pictures.items():
        figure = Figure((4.4 * len(grid[0]), 3.6 * len(grid)), layout="constrained")
        panels = (panel for line in grid for panel in line)
        axes = np.ravel(figure.subplots(len(grid), len(grid[0])))
        for ax, (title, solvers, column) in zip(axes, panels, strict=True):
            cost = costs(table, column).filter(list(solvers))
            draw_profile(ax, title, cost, 256 if solvers is PEERS else 4)
        Path(folder).mkdir(parents=True, exist_ok=True)
        figure.savefig(Path(folder) / f"{name}.png", dpi=90)
