"""The error estimate beside the true error, on problems with independent references.

python drivers/estimates.py [--tuning | --held-out] [NAME or PREFIX ...] [--plot docs/estimates.png]
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import polydg_mpi as dg

sys.path.append(str(Path(__file__).resolve().parents[1]))
from drivers.accuracy_suite import CASES

GROUPS = {"tuning": False, "held out": True}


class Row(NamedTuple):
    held_out: bool
    error: float
    estimate: float | None

    @property
    def ratio(self):
        return None if self.estimate is None else self.estimate / self.error


def show(line):
    if dg.is_root():
        print(line, flush=True)


def measure(name):
    case = CASES[name]
    solution = case.solve()
    row = Row(case.held_out, case.true_error(solution), solution.estimate)
    seconds = solution.summary["seconds"]
    verdict = f"{'declined':>9} {'':6}" if row.estimate is None else f"{row.estimate:9.2e} {row.ratio:6.2f}"
    show(
        f"{name + ' *' * case.held_out:23} {solution.summary['dofs']:8} {row.error:9.2e} {verdict}"
        f" {seconds['assemble'] + seconds['solve']:8.2f} {seconds.get('estimate', 0):10.2f}"
    )
    return row


def summarise(label, rows):
    """A declined estimate counts as a miss."""
    ratios = [row.ratio for row in rows if row.estimate is not None]
    hits = sum(0.5 <= ratio <= 2 for ratio in ratios)
    least = f"{min(ratios):.2f}" if ratios else "none"
    share = f"{hits} of {len(rows)} ({hits / len(rows):.0%})"
    show(f"{label}: {share} within 0.5 to 2; least ratio {least}; {len(rows) - len(ratios)} declined")


def plot(rows, path):
    from matplotlib.figure import Figure

    drawn = [row for row in rows if row.estimate]
    values = [row.error for row in rows] + [row.estimate for row in drawn]
    ends = min(values) / 3, max(values) * 3
    figure = Figure(figsize=(5.5, 5.5), layout="constrained")
    axes = figure.subplots()
    axes.loglog(ends, ends, color="0.6", linewidth=0.8)
    for factor, label in (0.5, "half and twice the error"), (2, None):
        axes.loglog(ends, [factor * end for end in ends], "--", color="0.6", linewidth=0.8, label=label)
    for (label, held_out), style in zip(GROUPS.items(), ("oC0", "^C1")):
        group = [row for row in drawn if row.held_out == held_out]
        axes.loglog([row.error for row in group], [row.estimate for row in group], style, markersize=5, label=label)
    if missing := [row.error for row in rows if not row.estimate]:
        axes.loglog(missing, [1.3 * ends[0]] * len(missing), "xC3", label="no estimate")
    axes.set(xlim=ends, ylim=ends, aspect="equal", xlabel="True relative $L^2$ error", ylabel="Estimate")
    axes.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="names of cases, or their beginnings (all)")
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--tuning", action="store_true", help="only the cases that are not held out")
    group.add_argument("--held-out", action="store_true", help="only those that are, which the table marks with *")
    parser.add_argument("--plot", type=Path, help="draw the estimates against the errors in this file")
    options = parser.parse_args()
    for prefix in options.names:
        if not any(name.startswith(prefix) for name in CASES):
            parser.error(f"no case begins with {prefix}. There are: {', '.join(CASES)}")
    show(f"{'case':23} {'unknowns':>8} {'error':>9} {'estimate':>9} {'ratio':>6} {'solve, s':>8} {'estim., s':>10}")
    rows = []
    for name, case in CASES.items():
        if not name.startswith(tuple(options.names) or "") or (options.tuning if case.held_out else options.held_out):
            continue
        if case.available:
            rows.append(measure(name))
        else:
            show(f"{name:23} skipped: there is no {case.mesh}")
    for label, held_out in GROUPS.items():
        if chosen := [row for row in rows if row.held_out == held_out]:
            summarise(label, chosen)
    if options.plot and rows and dg.is_root():
        plot(rows, options.plot)


if __name__ == "__main__":
    main()
