"""R0 of a large grouped model, from products with its Jacobian and no matrix of the states."""
