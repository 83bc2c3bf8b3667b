"""Error-free and closed-form scores, as plain functions of arrays. `methods` stacks them."""
