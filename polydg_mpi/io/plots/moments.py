"""A result's frames, each seen through its images where it has them, and else through its VTK file."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from polydg_mpi.errors import InputError
from polydg_mpi.io.plots.anatomy import Anatomy
from polydg_mpi.io.plots.panels import View
from polydg_mpi.io.plots.reading import Stored, read_frame
from polydg_mpi.io.plots.slices import Slice, Stage, mesh_cut
from polydg_mpi.io.plots.views import Views
from polydg_mpi.io.plots.voxel_views import LABEL_FIELDS, ImageFolder, VoxelViews
from polydg_mpi.monitor import Monitor

ESTIMATES = ("error", "error_estimate")


class Viewpoint:
    """How all frames are looked at. `scale` is the run's SCALE, which its VTK files have and its images have not."""

    def __init__(
        self,
        angles: Sequence[float],
        centre: Sequence[float] | None,
        warp: float,
        images: ImageFolder | None,
        anatomy: Anatomy | None,
        scale: float,
        monitor: Monitor,
    ) -> None:
        self.angles, self.warp, self.images, self.anatomy = angles, warp, images, anatomy
        self._centre, self._scale, self._monitor = centre, scale, monitor
        self._mesh_stage: Stage | None = None

    @cached_property
    def image_stage(self) -> Stage:
        assert self.images is not None
        return self._over_anatomy(self.images.stage(self._centre), 1.0)

    @property
    def mesh_centre(self) -> Sequence[float] | None:
        if self.images is None:
            return self._centre
        return None if self.image_stage.flat else self._scale * self.image_stage.centre

    def mesh_stage(self, views: Views) -> Stage:
        """That of the first frame that asks, so that a film stands still."""
        if self._mesh_stage is None:
            stage = Stage(views.box, views.centre, None, False, flat=not views.solid)
            self._mesh_stage = self._over_anatomy(stage, self._scale)
        return self._mesh_stage

    def _over_anatomy(self, stage: Stage, scale: float) -> Stage:
        if self.anatomy is None:
            return stage
        if stage.flat:
            raise InputError("--anatomy is for 3D results, and this one is 2D. Leave it out")
        anatomy = self.anatomy.under(stage.box, stage.unit, scale, self._monitor)
        unit, oriented = stage.unit or anatomy.image.unit, stage.oriented or anatomy.image.header.oriented
        return replace(stage, anatomy=anatomy, unit=unit, oriented=oriented)


class Moment:
    """One frame. Its VTK file is read only if something asks for `views`."""

    def __init__(self, stored: Stored, viewpoint: Viewpoint, last: bool) -> None:
        self.stored, self._viewpoint, images = stored, viewpoint, viewpoint.images
        self.voxels = None if images is None else VoxelViews(images, viewpoint.image_stage, stored.number, last)

    @cached_property
    def views(self) -> Views:
        viewpoint = self._viewpoint
        views = Views(read_frame(self.stored.path), viewpoint.angles, viewpoint.mesh_centre, viewpoint.warp)
        if viewpoint.anatomy is not None and viewpoint.images is None:
            viewpoint.mesh_stage(views)  # refuses a scan that does not fit, before any picture is drawn
        return views

    @property
    def has_mesh(self) -> bool:
        """Whether there is a VTK file."""
        return not self.stored.path.is_dir()

    @property
    def solid(self) -> bool:
        return not self._viewpoint.image_stage.flat if self.voxels else self.views.solid

    def source(self, field: str) -> VoxelViews | Views:
        return self.voxels if self.voxels and self.voxels.has(field) else self.views

    def has(self, field: str) -> bool:
        return bool(self.voxels and self.voxels.has(field)) or (self.has_mesh and field in self.views.fields)

    def is_outlined(self, field: str) -> bool:
        """Whether its pictures show the elements: they do for a field that has one value on each."""
        if self.source(field) is self.voxels:
            return field in (*LABEL_FIELDS, *ESTIMATES) and field != "material"
        return field in self.views.frame.cell_data

    def slices(self, field: str) -> Sequence[View]:
        """Three in 3D, and the whole body in 2D."""
        if self.voxels and self.voxels.has(field):
            return self.voxels.slices(field)
        views = self.views
        if not views.solid:
            return [views.front(field)]
        if self._viewpoint.anatomy is None:
            return views.slices(field)
        stage, panels = self._viewpoint.mesh_stage(views), views.slices(field)
        materials = views.slices("material") if "material" in views.fields else [None] * 3
        return [
            Slice(stage.title(axis), stage, stage.plane(axis), mesh_cut(panel, tags), panel.whole)
            for axis, panel, tags in zip((2, 1, 0), panels, materials)
        ]
