"""Case files, mesh formats, VTK, checkpoints and plots."""
