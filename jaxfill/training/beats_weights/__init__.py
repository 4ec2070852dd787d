"""Makes the weights that ship with `beats`. `docs/methods.md` has their model card."""
