"""Close most stations of a network: learn from the past, pick, and rebuild the times that follow. Default flags.

    python -m scripts.checks.history DATA [SET ...] [--histories SHARE ...]

Each set is cut twice: the first 45% or 70% of its times are the history, and the next 30% are rebuilt from a tenth and
from a fifth of the stations. Beside dgs stands its model without time, `--time none`. `Net3` needs wntr.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import dgs
from scripts.checks.failures import simulate
from scripts.checks.signal_peers import Verdicts

HISTORIES, FUTURE, SHARES = (0.45, 0.7), 0.3, (0.1, 0.2)
Network = tuple[dgs.Graph, pd.DataFrame]  # the table has a row for each node and a column for each time


def by_node(folder: Path) -> Network:
    graph = dgs.read_graph(folder / "edges.parquet", nodes=folder / "nodes.parquet")
    return graph, pd.read_parquet(folder / "signals.parquet").set_index("node")


def by_time(folder: Path, most_nodes: int = 300) -> Network:
    table = pd.read_parquet(folder / "signals.parquet").set_index("time").iloc[:, :most_nodes].T.rename_axis("node")
    nodes = pd.read_parquet(folder / "nodes.parquet")
    nodes = nodes.set_index(nodes.node.astype(str)).loc[table.index].reset_index(drop=True)
    table.index = pd.Index(nodes.node)
    if (edges := folder / "edges.parquet").exists():
        return dgs.read_graph(edges, nodes=nodes), table
    return dgs.read_graph(nodes, coordinates="plane"), table


def water(network: Path) -> Network:
    return dgs.read_graph(network), simulate(network, 30, 0)


SETS: dict[str, Callable[[Path], Network]] = {
    "Net3": lambda data: water(data / "formats/Net3.inp"),
    "aqi36": lambda data: by_time(data / "series/aqi36"),
    "trss_sst": lambda data: by_time(data / "series/trss_sst"),
    "kaust22": lambda data: by_time(data / "series/kaust22_2a_5"),
    "molene": lambda data: by_node(data / "molene"),
    "los-loop": lambda data: by_node(data / "los-loop"),
    "hangzhou": lambda data: by_time(data / "series/hangzhou"),
    "trss_pm25": lambda data: by_time(data / "series/trss_pm25"),
}


def as_readings(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=str).reset_index()


def closed(graph: dgs.Graph, past: pd.DataFrame, future: pd.DataFrame, m: int, **options: str) -> list[float]:
    """At the closed stations: the RMSE, the coverage, and what `sample` and `reconstruct` state over the RMSE."""
    plan = dgs.sample(graph, m, history=as_readings(past), missing="none", **options)
    result = dgs.reconstruct(plan, as_readings(future.loc[plan.nodes]), missing="none")
    truth = future.loc[result.nodes].to_numpy(float)
    scored = ~np.isnan(truth) & ~np.isin(result.nodes, plan.nodes)[:, None]
    lower, upper = result.interval()
    error = float(np.sqrt(np.mean((result.values - truth)[scored] ** 2)))
    covered = float(np.mean(((lower <= truth) & (truth <= upper))[scored]))
    return [error, covered, plan.rmse / error, (result.held_out_rmse or np.nan) / error]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--histories", nargs="+", type=float, default=HISTORIES)
    options, verdicts, rows = parser.parse_args(), Verdicts(), []
    warnings.simplefilter("ignore", dgs.DgsWarning)
    print("| Set | RMSE | Over that without time | Coverage | Stated over real: `sample` | `reconstruct` |")
    for name in options.sets:
        (graph, table), trials = SETS[name](options.data), []
        for history in options.histories:
            cut, end = (round(share * table.shape[1]) for share in (history, history + FUTURE))
            for share in SHARES:
                job = graph, table.iloc[:, :cut], table.iloc[:, cut:end], round(share * len(table))
                ours, timeless = closed(*job), closed(*job, time="none")
                trials.append([ours[0], ours[0] / timeless[0], *ours[1:]])
        rows.append(row := gmean(trials))
        print(f"| `{name}` |", "{:.3g} | {:.2f} | {:.1%} | {:.2f} | {:.2f} |".format(*row), flush=True)
    _, ratios, coverages, _, _ = np.transpose(rows)
    verdicts.tell(f"time leaves {gmean(ratios):.2f} of the error in the geometric mean", gmean(ratios) <= 1)
    low, high = coverages.min(), coverages.max()
    verdicts.tell(f"intervals cover {low:.1%} to {high:.1%} (target 92% to 98%)", low >= 0.92 and high <= 0.98)
    return verdicts.status


if __name__ == "__main__":
    sys.exit(main())
