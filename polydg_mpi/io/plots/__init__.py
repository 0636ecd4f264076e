"""PNG pictures of results, drawn without a screen."""
