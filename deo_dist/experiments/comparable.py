"""Which of a benchmark's runs can be ranked against each other."""

from deo_dist.experiments.statistics import Row, grouped, share_a_sample, sign

_ROUNDING = 1e-6  # as a share of the bound


def find_contradictions(runs: list[Row]) -> list[str]:
    """Mark each run whose design beats a bound that was proven on its sample, and describe them."""
    errors = []
    for rivals in grouped(runs, "case", "seed", "sample").values():
        for run in rivals:
            beaten = next((rival for rival in rivals if _beats(run, rival)), None)
            run["beats_bound_of"] = beaten and beaten["run"]
            if beaten:
                bound = _bound(beaten)
                proof = "that no design is feasible" if bound is None else f"a bound of {bound:.8g}"
                errors.append(
                    f"In {run['case']} on seed {run['seed']}, {run['method']} (run {run['run']}) reached "
                    f"{run['value']:.8g}, where {beaten['method']} (run {beaten['run']}) proved {proof}."
                )
    return errors


def _bound(run: Row) -> float | None:
    bound: float | None = run["lower_bound" if sign(run) > 0 else "upper_bound"]
    return None if run["status"] == "infeasible" else bound


def _beats(run: Row, rival: Row) -> bool:
    if not run["meets_on_sample"]:
        return False
    if (bound := _bound(rival)) is None:
        return bool(rival["status"] == "infeasible")
    return bool(sign(run) * (bound - run["value"]) > _ROUNDING * abs(bound) + 1e-12)


def mark_compared(runs: list[Row]) -> list[str]:
    """Mark the runs on the seeds that every method of their case has run, and that hold no contradiction.

    On any other seed, a method could rank first only because a better one is absent. Returns notes on the
    seeds that are left out.
    """
    notes = []
    for (case,), of_case in grouped(runs, "case").items():
        methods, seeds = len(grouped(of_case, "method")), grouped(of_case, "seed")
        whole = [seed for seed, rivals in seeds.items() if len(grouped(rivals, "method")) == methods]
        for seed, rivals in seeds.items():
            contradicted = any(run["beats_bound_of"] for run in rivals)
            is_fair = share_a_sample(rivals) or any(run["verdict"] for run in rivals)
            for run in rivals:
                run["contradicted"], run["compared"] = (
                    contradicted,
                    seed in whole and is_fair and not contradicted,
                )
            if not is_fair:
                notes.append(
                    f"In {case}, methods that had different samples cannot be ranked without `validate`."
                )
        if not whole:
            notes.append(f"In {case}, no seed has a run of every method, so the methods are not ranked.")
        elif len(whole) < len(seeds):
            notes.append(
                f"In {case}, ranks and gaps use the {len(whole)} of {len(seeds)} seeds that every method ran."
            )
    return list(dict.fromkeys(notes))
