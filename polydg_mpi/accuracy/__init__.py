"""The error estimate, and the choice of elements, degrees and steps that meets a given accuracy."""
