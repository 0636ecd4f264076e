"""The three error indicators on the single front: the error, the unknowns, and how each tracks the true error."""

from pathlib import Path

import numpy as np
import pyvista

import polydg_mpi as dg

CASE = Path(__file__).resolve().parents[1] / "inputs/fronts/one_front.input"


def tracking(folder):
    """Over the elements with a visible error: the correlation of log τ and log error, and the range of their ratio."""
    frame = pyvista.read(max(Path(folder).glob("frames/*vtu")))
    elements = np.unique(frame["element"], return_index=True)[1]
    indicator, error = frame["indicator"][elements], frame["error_H1"][elements]
    visible = error > 1e-3 * error.max()
    ratios = np.percentile(indicator[visible] / error[visible], [5, 95])
    return np.corrcoef(np.log(indicator[visible]), np.log(error[visible]))[0, 1], *ratios


if __name__ == "__main__":
    for kind in ("full", "jump", "residual"):
        found = dg.run(CASE, f"ADAPT 5 indicator={kind}", "TMONITOR 5000", out=f"results/indicators/{kind}").summary
        if dg.is_root():
            correlation, low, high = tracking(f"results/indicators/{kind}")
            print(f"{kind:9} L2 {found['errors']['L2']:.3e}  mean unknowns {found['time']['dofs_mean']:7.0f}", end="")
            print(f"  correlation {correlation:.3f}  τ / H1 error from {low:.2g} to {high:.2g}")
