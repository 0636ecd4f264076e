"""What the monodomain and bidomain equations share: membranes, their cell models, time steps and activation maps."""
