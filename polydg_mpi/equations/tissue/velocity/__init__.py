"""The error of the wave's speed: its estimate after a run, and the elements and steps that keep it small."""
