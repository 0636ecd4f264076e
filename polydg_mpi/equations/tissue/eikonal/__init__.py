"""The reaction–eikonal model: arrival times from the eikonal equation trigger the cells."""
