"""Experiments. A config is a file with `get_config()`, which starts from `base.defaults`."""
