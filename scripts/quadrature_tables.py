"""Rebuild polydg_mpi/space/simplex_rules.npz. Needs `pip install modepy`.

The rules are those of H. Xiao and Z. Gimbutas, Comput. Math. Appl. 59 (2010) 663-676, as tabulated by modepy.
Each table has a row for each point: its barycentric coordinates, then its weight. The weights sum to 1.
"""

from pathlib import Path

import modepy
import numpy as np

tables = {}
for dimension, highest in ((2, 24), (3, 15)):
    for degree in range(1, highest + 1):
        rule = modepy.XiaoGimbutasSimplexQuadrature(degree, dimension)
        unit = (rule.nodes.T + 1) / 2
        table = np.column_stack([1 - unit.sum(axis=1), unit, rule.weights / rule.weights.sum()])
        assert table.min() > 0, "points must be inside, and weights positive"
        tables[f"{dimension}d{degree}"] = table
np.savez_compressed(Path(__file__).parents[1] / "polydg_mpi/space/simplex_rules.npz", **tables)
