"""Merges the grids of one file, as XDMF and FEniCS have them: a mesh, further cells, tags and functions."""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.labels import is_whole, usual_tag_array
from polydg_mpi.io.formats.listing import Listing, dimension_of
from polydg_mpi.io.formats.pieces import join_arrays, join_pieces
from polydg_mpi.mesh.kinds import Block, find_rows


def merge_grids(main: Listing, others: list[Listing]) -> None:
    """Add the other grids to the main one. A grid without nodes or without cells means those of the main one."""
    sizes, own = [len(main.points)], main.points
    functions = [grid for grid in others if grid.count == 0]
    # Functions come first, while the main grid's arrays are as long as theirs.
    for grid in functions + sorted((grid for grid in others if grid.count), key=lambda grid: -grid.dimension):
        main.notices += grid.notices
        if len(grid.points) and not any(np.array_equal(grid.points, known) for known in (own, main.points)):
            sizes += _add_piece(main, grid)
            continue
        main.point_arrays |= grid.point_arrays
        if grid.count:
            _add_on_same_nodes(main, grid)
            continue
        for name, values in grid.arrays.items():
            if len(values) == main.count:
                main.arrays[name] = values
            else:
                main.notices.append(f"{name!r} is left out: it has {len(values):,} values for {main.count:,} cells")
    if len(sizes) > 1:
        join_pieces(main, sizes)


def _add_piece(main: Listing, piece: Listing) -> list[int]:
    """Add a grid that has nodes of its own. Returns their number, unless it is left out."""
    if piece.points.shape[1] != main.points.shape[1] or piece.dimension != main.dimension:
        main.notices.append("a further grid, of another dimension and on other nodes, is left out")
        return []
    main.point_arrays = join_arrays(main, [main.point_arrays, piece.point_arrays], "point")
    _add_cells(main, piece, len(main.points))
    main.points = np.concatenate([main.points, piece.points])
    return [len(piece.points)]


def _add_cells(main: Listing, grid: Listing, first_node: int) -> None:
    main.arrays = join_arrays(main, [main.arrays, grid.arrays], "cell")
    records = main.reserve(grid.count, numbers=0)
    shift = first_node + main.node_ids - grid.node_ids  # each grid has its own BaseOffset
    main.blocks += [b._replace(nodes=b.nodes + shift, cells=records[b.cells]) for b in grid.blocks]


def _add_on_same_nodes(main: Listing, grid: Listing) -> None:
    """Take over a grid that lists all the cells again, further cells, or some cells or faces with their tags."""
    records, cells = _same_cells(main, grid), _cell_records(main)
    new = records < 0
    if np.array_equal(np.sort(records), cells):
        for name, values in grid.arrays.items():
            main.arrays[name] = np.zeros((cells[-1] + 1, *values.shape[1:]), values.dtype)
            main.arrays[name][records] = values
        return
    if new.all() and grid.dimension == main.dimension and (main.arrays or not grid.arrays):
        _add_cells(main, grid, 0)
        return
    records[new] = main.reserve(int(new.sum()), numbers=0)
    for block in grid.blocks:
        added = block.select(new[block.cells])
        main.blocks.append(added._replace(cells=records[added.cells]))
    if (tags := _tags_in(main, grid.arrays)) is not None:
        main.groups += [(int(tag), records[tags == tag]) for tag in np.unique(tags)]


def _same_cells(main: Listing, grid: Listing) -> Ints:
    """(grid's record,) the main grid's cell that has the same nodes, or -1."""
    records = np.full(grid.count, -1)
    for block in grid.blocks:
        for own in main.blocks:
            alike = isinstance(own, Block) and own.name == block.name and own.nodes.shape[1] == block.nodes.shape[1]
            if alike and dimension_of(own) == main.dimension:
                rows = find_rows(np.sort(block.nodes, axis=1), np.sort(own.nodes, axis=1))
                records[block.cells[rows >= 0]] = own.cells[rows[rows >= 0]]
    return records


def _cell_records(listing: Listing) -> Ints:
    cells = [block.cells for block in listing.blocks if dimension_of(block) == listing.dimension]
    return np.sort(np.concatenate([np.empty(0, np.int64), *cells]))


def _tags_in(main: Listing, arrays: dict[str, Floats]) -> Ints | None:
    """(record,) tags among the arrays of a grid that does not list all cells."""
    whole = [name for name, values in arrays.items() if values.ndim == 1 and is_whole(values)]
    chosen = usual_tag_array(whole) or next(iter(whole), None)
    if unused := [repr(name) for name in arrays if name != chosen]:
        main.notices.append(f"{', '.join(unused)} left out: a grid of faces or of some cells gives only tags")
    return None if chosen is None else arrays[chosen].astype(np.int64)
