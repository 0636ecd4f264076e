"""The pictures, snapshots and films of one field, with their names and titles."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.plots.colours import Scale, scale_for
from polydg_mpi.io.plots.figures import replaceable
from polydg_mpi.io.plots.films import write_film
from polydg_mpi.io.plots.moments import Moment, Viewpoint
from polydg_mpi.io.plots.panels import Panel, View, draw_panels, film_pictures
from polydg_mpi.io.plots.reading import (
    REMEDY,
    Stored,
)
from polydg_mpi.io.plots.renderer import Renderer
from polydg_mpi.io.plots.views import Views
from polydg_mpi.io.plots.voxel_views import VoxelViews

_STEMS = {"element": "elements", "degree": "degrees"}
_ALIASES = {"partition": "rank", "materials": "material"} | {stem: field for field, stem in _STEMS.items()}


@dataclass(frozen=True)
class Studio:
    """Draws the pictures of one result."""

    frames: list[Stored]
    viewpoint: Viewpoint
    painter: Renderer
    out: Path
    limits: Sequence[float] | None

    def moment(self, stored: Stored) -> Moment:
        """As one of a series, without the images that only the last frame has."""
        return Moment(stored, self.viewpoint, last=False)

    def stills(self, moment: Moment, field: str, ending: str, outside: bool) -> Iterator[Path]:
        """The field from `outside`, if that is wanted or there is no image of it, and in slices."""
        stem, title, source = _STEMS.get(field, field), _title(field, moment), moment.source(field)
        on_mesh = source is not moment.voxels or (outside and moment.solid and moment.has_mesh)
        if on_mesh and field in (views := moment.views).fields:
            if views.is_tensor(field):
                parts = [views.front(name, name) for name in views.components(field)]
                yield self._picture(stem + ending, title, parts, self._scale(field, parts, signed=True), False)
                if source is views:
                    return
            else:
                panels, outlined = views.outside(field), field in views.frame.cell_data
                yield self._picture(stem + ending, title, panels, self._field_scale(views, field, panels), outlined)
        if moment.solid or not on_mesh:
            name, slices = f"{stem}{'_slices' * moment.solid}{ending}", moment.slices(field)
            yield self._picture(
                name, title, slices, self._field_scale(source, field, slices), moment.is_outlined(field)
            )

    def series(self, frames: list[Stored], fields: list[str], asked: bool) -> Iterator[Path]:
        """Each field in these frames, side by side. Beside images, VTK files are read only for an `asked` field."""
        panels: dict[str, list[View]] = {}
        looks = {}
        for moment in map(self.moment, frames):
            for field in fields:
                in_images = moment.voxels is not None and field in moment.voxels.paths
                if in_images or ((asked or moment.voxels is None) and moment.has(field)):
                    source = moment.source(field)
                    panels.setdefault(field, []).append(source.front(field, f"t = {moment.stored.time:.6g}"))
                    looks[field] = self._field_scale(source, field, panels[field]), moment.is_outlined(field)
        for field, views in panels.items():
            if len(views) > 1:
                stem = _STEMS.get(field, field)
                yield self._picture(f"{stem}_series", stem, views, *looks[field])

    def film(self, name: str, path: Path | None, outside: bool) -> Path:
        """The field in every frame, on one scale: from `outside`, or in slices."""
        field = known_field(name, first := self.moment(self.frames[0]))
        stem, source = _STEMS.get(field, field), first.source(field)
        path = path or self._path(stem, ".gif")
        label, signed, outlined = source.label(field), source.is_component(field), first.is_outlined(field)
        in_images = source is first.voxels and not outside
        del first, source  # one frame at a time is held

        def moments() -> Iterator[Moment]:
            for moment in map(self.moment, self.frames):
                if not (moment.voxels.has(field) if in_images and moment.voxels else field in moment.views.fields):
                    raise InputError(
                        f"{moment.stored.path}: this frame has no {'image of ' * in_images}{field}. {REMEDY}"
                    )
                yield moment

        def shot(moment: Moment) -> Sequence[View]:
            return moment.views.outside(field) if outside else moment.slices(field)

        # A first pass finds the colours' range and, for a body that moves, the room that each view needs.
        wholes, spans = [], []
        for moment in moments():
            wholes.append((moment.views if outside else moment.source(field)).whole(field))
            spans.append([panel.bounds for panel in shot(moment)] if self.viewpoint.warp else [])
        scale = scale_for(label, np.concatenate(wholes), signed).within(self.limits)
        rooms = [np.array([np.min(each, axis=0)[0], np.max(each, axis=0)[1]]) for each in zip(*spans)]
        shots = (
            (f"{stem} at t = {moment.stored.time:.6g}{self._magnified}", _in_rooms(shot(moment), rooms))
            for moment in moments()
        )
        write_film(path, film_pictures(shots, scale, outlined, self.painter), len(self.frames))
        return path

    @property
    def _magnified(self) -> str:
        return f", with the displacement × {self.viewpoint.warp:g}" * bool(self.viewpoint.warp)

    def _field_scale(self, source: Views | VoxelViews, field: str, panels: Sequence[View]) -> Scale:
        return self._scale(source.label(field), panels, source.is_component(field))

    def _scale(self, label: str, panels: Sequence[View], signed: bool) -> Scale:
        return scale_for(label, np.concatenate([panel.whole for panel in panels]), signed).within(self.limits)

    def _path(self, name: str, suffix: str) -> Path:
        return replaceable(self.out / (re.sub(r"[^\w.+-]", "_", name) + suffix))

    def _picture(self, name: str, title: str, panels: Sequence[View], scale: Scale, outlined: bool) -> Path:
        draw_panels(path := self._path(name, ".png"), title + self._magnified, panels, scale, outlined, self.painter)
        return path


def _in_rooms(views: Sequence[View], rooms: Sequence[Floats]) -> Sequence[View]:
    """The views with these bounds, if there are any."""
    return [
        view._replace(bounds=room) if isinstance(view, Panel) else view for view, room in zip(views, rooms)
    ] or views


def known_field(name: str, moment: Moment) -> str:
    """The field that a name spells, in any letter case, or whose picture has that name."""

    def spelt(fields: list[str]) -> str | None:
        found = (
            name if name in fields else ({f.lower(): f for f in fields}.get(name.lower()) or _ALIASES.get(name.lower()))
        )
        return found if found in fields else None

    fields = []
    if voxels := moment.voxels:
        whole = [field for field in voxels.paths if name.lower().startswith(f"{field.lower()}_")]
        fields = [*voxels.paths, *(part for field in whole for part in voxels.components(field))]
    if not spelt(fields) and moment.has_mesh:
        fields = list(dict.fromkeys([*moment.views.fields, *fields]))
    if field := spelt(fields):
        return field
    raise InputError(f"{moment.stored.path}: there is no field '{name}'. Choose from {', '.join(fields)}")


def _title(field: str, moment: Moment) -> str:
    if field in ("element", "rank"):
        count = len(moment.source(field).whole(field))
        return "partition among " * (field == "rank") + f"{count:,} {field}" + "s" * (count > 1)
    time = None if field == "material" else moment.stored.time
    return _STEMS.get(field, field) + ("" if time is None else f" at t = {time:.6g}")
