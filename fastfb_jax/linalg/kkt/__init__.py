"""The KKT system, the interface of its solvers, and the choice among them."""
