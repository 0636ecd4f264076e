"""Pictures and films of results, drawn without a screen."""
