"""Search methods. They ask for simulations and report bounds; none imports Ray or MLflow."""
