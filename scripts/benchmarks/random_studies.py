"""Random lines with a budget, and random rotas. Odd numbers are for tuning, and even numbers are held out."""

import numpy as np

DAY = 1440


def exponential(mean):
    return {"dist": "exponential", "mean": round(float(mean), 3)}


def random_line(number):
    """The most throughput that a budget buys in machines, buffers and, in four lines of five, speed."""
    rng = np.random.default_rng([1, number])
    count, stages, least = int(rng.integers(4, 9)), [], 0.0
    failing = rng.choice(count, rng.integers(1, 4), replace=False)
    for k in range(count):
        mean = round(rng.uniform(0.7, 1.1), 2)
        steady = {"dist": "gamma", "mean": mean, "sd": round(mean * rng.uniform(0.3, 0.8), 2)}
        stage = {
            "service": exponential(mean) if rng.random() < 0.5 else steady,
            "servers": {"min": 1, "max": int(rng.integers(2, 4)), "cost": 10 * int(rng.integers(8, 17))},
        }
        if number % 5:
            stage["speed"] = {"min": 1, "max": 1.3, "step": 0.1, "cost": 50 * int(rng.integers(3, 7))}
        if k < count - 1:
            places = {"min": int(rng.integers(0, 6)), "max": int(rng.integers(15, 41))}
            stage["buffer_after"] = places | {"cost": int(rng.integers(1, 5))}
        if k in failing:
            repair = rng.uniform(1, 5)
            uptime = repair * rng.uniform(1.5, 6)
            stage["failure"] = [{"uptime": exponential(uptime), "repair": exponential(repair)}]
        least += sum(part["min"] * part["cost"] for part in stage.values() if "cost" in part)
        stages.append(stage)
    return {
        "name": f"line-{number}",
        "line": {"stage": stages},
        "sample": {"jobs": 4000, "seed": number},
        "objective": {"maximize": "throughput", "budget": least + 10 * int(rng.integers(15, 61))},
    }


def _shifts(rng, days, opens, closes, most):
    """Full and part-time shifts, which together cover the opening hours."""
    premium, shifts = round(rng.uniform(1.05, 1.3), 1), []
    for hours, rate in ((8, 1), (4, premium)):
        starts = sorted({*range(opens, closes - hours, int(rng.integers(2, 4))), closes - hours})
        shifts += [
            {
                "name": f"day{day}_{start}_{hours}",
                "start": day * DAY + 60 * start,
                "length": 60 * hours,
                "servers": {"max": most, "cost": round(hours * rate, 1)},
            }
            for day in range(days)
            for start in starts
        ]
    return shifts


def random_rota(number):
    """The cheapest shifts at one or two stations, with a target for each hour, each day or the cycle."""
    rng = np.random.default_rng([2, number])
    each = (60, DAY, None)[number // 2 % 3]
    names = ["front", "back"] if rng.random() < 0.35 else ["front"]
    days = int(rng.integers(1 if each == 60 else 2, 6 // len(names)))
    opens, closes = int(rng.integers(6, 10)), int(rng.integers(18, 23))
    peak, service = rng.uniform(5, 25), rng.uniform(3, 8)  # the highest load, and the mean service time
    hours = np.arange(24) + 0.5
    humps = [
        rng.uniform(0.5, 1) * np.exp(-(((hours - at) / 2.5) ** 2)) for at in rng.uniform((9, 14), (12, 18))
    ]
    shape = (0.25 + sum(humps)) * (opens < hours) * (hours < closes)
    loads = np.outer(rng.uniform(0.6, 1, days), peak * shape / shape.max()).ravel()
    source = {"route": "front", "arrivals": {"rates": (loads / service).round(3).tolist(), "period": 60}}
    if rng.random() < 0.8:
        source["patience"] = exponential(rng.uniform(3, 12))
    stations = [
        {"name": name, "service": exponential(service), "shift": _shifts(rng, days, opens, closes, 30)}
        for name in names
    ]
    if len(names) > 1:
        stations[0]["to"] = {"back": round(rng.uniform(0.3, 0.7), 2)}
    level = {"within": round(rng.uniform(0.3, 1), 2), "min": round(rng.uniform(0.7, 0.85), 2)}
    targets = [{"metric": f"{name}.wait_level"} | level for name in names]
    if "patience" in source and rng.random() < 0.3:
        targets.append({"metric": "abandoned_share", "max": round(rng.uniform(0.04, 0.08), 3)})
    targets[0] |= {"each": each} if each else {}
    return {
        "name": f"rota-{number}",
        "sample": {"horizon": 4 * days * DAY, "seed": number},
        "network": {"cycle": days * DAY, "source": [source], "station": stations},
        "constraint": targets,
    }


def random_studies(half):
    """Return the 15 lines and 15 rotas of the half `tuning` or `held-out`."""
    numbers = range(1 if half == "tuning" else 2, 31, 2)
    return [make(number) for make in (random_line, random_rota) for number in numbers]
