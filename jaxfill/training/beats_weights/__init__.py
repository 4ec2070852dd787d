"""Makes the weights that ship with `beats`. `docs/heart.md` has their model card."""
