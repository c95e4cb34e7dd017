"""Where simulations run: the evaluator, its pools of workers, and Ray."""
