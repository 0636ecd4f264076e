"""SCHEME multirate, which spends its work on the front."""
