"""The search by response curves: actors measure the curves, and the master MILP chooses from them."""
