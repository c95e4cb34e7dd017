def desk(design, seed):
    return {"wait": 6 / design["clerks"] + seed % 100 / 1000}
