WORK = {"cutters": 4, "packers": 7}
